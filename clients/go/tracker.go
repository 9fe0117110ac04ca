package copyset

import (
	"context"
	"slices"

	pb "copyset.io/clients/go/copysetv1"
)

// recentDrops is how many dropped objects are remembered at least, in case their first write arrives after the drop.
const recentDrops = 4096

// checkpoint is what survives a restart. Its JSON is the same as the Rust loop's.
type checkpoint struct {
	StorageID string `json:"storage_id"`
	// ClusterID is empty until the first snapshot.
	ClusterID string `json:"cluster_id"`
	// Revision is one up to which everything has been done. Zero asks for a snapshot.
	Revision uint64 `json:"revision"`
	// AccountedFor says that a snapshot has listed every replica here. Until then, others may be another system's.
	AccountedFor bool `json:"accounted_for"`
}

// A job is a copy or a delete. Its fields are guarded by the node's mutex, apart from the first two, which never change.
type job struct {
	object Object
	// moveID is zero for a delete.
	moveID uint64
	// resumeAfter is the revision to resume after so as to hear of this job again.
	resumeAfter uint64
	// cancel is nil until the job has started.
	cancel context.CancelFunc
}

// tracker knows what a node has heard and not yet done, and so where it may resume. It does no I/O.
type tracker struct {
	// heard has the last revision heard.
	heard checkpoint
	open  map[Object]*job
	// waiting has the jobs to start, oldest first, among them some that have been superseded.
	waiting []*job
	// dropped has the newer and the older half of the recent drops.
	dropped [2]map[Object]bool
}

func objectOf(placement *pb.Placement) Object {
	return Object{Pool: placement.GetPool(), Name: placement.GetObject()}
}

// hear takes in a placement from the stream.
func (t *tracker) hear(nodeID string, placement *pb.Placement, inSnapshot bool) {
	object, resumeAfter := objectOf(placement), t.heard.Revision
	if inSnapshot {
		resumeAfter = 0
	}
	switch {
	case slices.Contains(placement.GetIncoming(), nodeID):
		t.add(object, placement.GetMoveId(), resumeAfter)
	case slices.Contains(placement.GetNodes(), nodeID):
		t.close(object)
	default:
		if t.dropped[0] == nil || len(t.dropped[0]) >= recentDrops {
			t.dropped = [2]map[Object]bool{{}, t.dropped[0]}
		}
		t.dropped[0][object] = true
		t.add(object, 0, resumeAfter)
	}
}

// endSnapshot deletes the omitted replicas, and calls off the work on objects that the snapshot did not list.
func (t *tracker) endSnapshot(listed map[Object]bool, omitted []Object) {
	for object := range t.open {
		if !listed[object] {
			omitted = append(omitted, object)
		}
	}
	for _, object := range omitted {
		t.add(object, 0, 0)
	}
}

// written gives a second look to a write that the object's move or release has overtaken, which would stay for good.
func (t *tracker) written(object Object) {
	if !t.dropped[0][object] && !t.dropped[1][object] {
		return
	}
	switch open := t.open[object]; {
	case open == nil:
		t.add(object, 0, t.heard.Revision)
	case open.moveID == 0:
		t.add(object, 0, open.resumeAfter)
	}
}

// finish closes a job that is done, unless another has taken its place.
func (t *tracker) finish(done *job) {
	if t.open[done.object] == done {
		t.close(done.object)
	}
}

// checkpoint returns a position from which a restart hears again of every job that is still open.
func (t *tracker) checkpoint() checkpoint {
	safe := t.heard
	for _, open := range t.open {
		safe.Revision = min(safe.Revision, open.resumeAfter)
	}
	return safe
}

func (t *tracker) add(object Object, moveID, resumeAfter uint64) {
	// A delete always starts anew, since the open one may already have found the replica wanted.
	if open := t.open[object]; open != nil && moveID != 0 && open.moveID == moveID {
		open.resumeAfter = min(open.resumeAfter, resumeAfter)
		return
	}
	t.close(object)
	if t.open == nil {
		t.open = map[Object]*job{}
	}
	t.open[object] = &job{object: object, moveID: moveID, resumeAfter: resumeAfter}
	t.waiting = append(t.waiting, t.open[object])
}

func (t *tracker) close(object Object) {
	if open := t.open[object]; open != nil && open.cancel != nil {
		open.cancel()
	}
	delete(t.open, object)
}
