package copyset

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"sync"

	pb "copyset.io/clients/go/copysetv1"
)

// checkpoint is what survives a restart. Its JSON is the same as the Rust loop's.
type checkpoint struct {
	StorageID string `json:"storage_id"`
	// NodeID is the node that this disk belongs to. It is empty until the daemon has accepted the disk as that node's.
	NodeID string `json:"node_id"`
	// ClusterID is empty until the first snapshot.
	ClusterID string `json:"cluster_id"`
	// Revision is one up to which everything has been done. Zero asks for a snapshot.
	Revision uint64 `json:"revision"`
	// AccountedFor says that an inventory has accounted for every replica here. Until then, unknown ones may be another
	// system's.
	AccountedFor bool `json:"accounted_for"`
	// Timeline and SeenRevision are the latest point of the cluster's history that the node has heard of. A daemon that
	// lacks it is not followed.
	Timeline     uint64 `json:"timeline"`
	SeenRevision uint64 `json:"seen_revision"`
	// Adopting says that the disk has followed an earlier history of the cluster, and may have replicas that only that
	// one knew.
	Adopting bool `json:"adopting"`
}

// A historyPoint is a watch response or the answer to a lookup.
type historyPoint interface {
	GetTimeline() uint64
	GetRevision() uint64
}

// seen includes Revision, which is all that the checkpoint of an earlier release has.
func (c *checkpoint) seen() *pb.HistoryPoint {
	return &pb.HistoryPoint{Timeline: c.Timeline, Revision: max(c.SeenRevision, c.Revision)}
}

func (c *checkpoint) hasSeen(point historyPoint) bool {
	if point.GetTimeline() != c.Timeline {
		return point.GetTimeline() < c.Timeline
	}
	return point.GetRevision() <= c.SeenRevision
}

// see takes note of a point in the history of the cluster that the node follows.
func (c *checkpoint) see(point historyPoint) {
	if !c.hasSeen(point) {
		c.Timeline = point.GetTimeline()
		c.SeenRevision = point.GetRevision()
	}
}

// changeCluster turns to another cluster id, whose revisions and timelines have nothing to do with the last one's.
func (c *checkpoint) changeCluster(clusterID string) {
	if c.ClusterID != "" {
		c.Adopting = true
	}
	c.ClusterID = clusterID
	c.Revision = 0
	c.Timeline = 0
	c.SeenRevision = 0
}

func (c *checkpoint) identity(nodeID string) *pb.DiskIdentity {
	return &pb.DiskIdentity{NodeId: nodeID, StorageId: c.StorageID, ClusterId: c.ClusterID, Seen: c.seen()}
}

// checkpointStore reads and writes the checkpoint, one call at a time.
type checkpointStore struct {
	storage Storage

	mu sync.Mutex
	// saved is the checkpoint as the disk has it.
	saved checkpoint
}

func (s *checkpointStore) loadOrCreate(ctx context.Context) (checkpoint, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	text, err := s.storage.LoadCheckpoint(ctx)
	if err != nil {
		return checkpoint{}, err
	}
	if text == nil {
		// Saved before the first heartbeat names it: a crash must not make the data set look new.
		created := checkpoint{StorageID: newStorageID()}
		return created, s.write(ctx, created)
	}
	var loaded checkpoint
	if json.Unmarshal(text, &loaded) != nil || loaded.StorageID == "" {
		return checkpoint{}, errors.New("it is damaged: remove it, and this node's replicas are rebuilt")
	}
	s.saved = loaded
	return loaded, nil
}

// save stores the current checkpoint if it has changed. It asks for that only once it is its turn to write, so that an
// older checkpoint never replaces a newer one.
func (s *checkpointStore) save(ctx context.Context, current func() checkpoint) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if next := current(); next != s.saved {
		return s.write(ctx, next)
	}
	return nil
}

// saveSeen is like save, but writes nothing if the disk already has this point, which the current checkpoint has seen.
func (s *checkpointStore) saveSeen(ctx context.Context, point historyPoint, current func() checkpoint) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := current()
	if s.saved.ClusterID == next.ClusterID && s.saved.hasSeen(point) {
		return nil
	}
	return s.write(ctx, next)
}

func (s *checkpointStore) write(ctx context.Context, next checkpoint) error {
	text, err := json.Marshal(next)
	if err != nil {
		return err
	}
	if err := s.storage.SaveCheckpoint(ctx, text); err != nil {
		return err
	}
	s.saved = next
	return nil
}

// newStorageID makes an id that is long enough for the daemon to refuse it from any other node.
func newStorageID() string {
	var id [16]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}
