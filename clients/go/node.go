package copyset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	pb "copyset.io/clients/go/copysetv1"
)

const (
	defaultMaxCopies   = 4
	maxDeletes         = 32
	checkpointInterval = time.Second
	// callTimeout ends a lookup or an inventory's report that gets no answer, since each holds up the other.
	callTimeout = time.Minute
)

// ErrWrongDisk is wrapped in the error of [Node.Run] if the storage belongs to another node.
var ErrWrongDisk = errors.New("copyset: wrong disk")

// NodeOptions are a node's settings. The zero value is a good default.
type NodeOptions struct {
	// MaxCopies is how many copies run at once. Zero means 4.
	MaxCopies int
	// DeleteUnknownReplicas also deletes those that [Status] counts as unknown. Without it, starting a node before its
	// data is imported destroys nothing.
	DeleteUnknownReplicas bool
	// Logger is nil for slog's default.
	Logger *slog.Logger
}

// Status says how a node's loop is doing, for a readiness check or a metric.
type Status struct {
	// Following is true while the node has a live stream, and is past any snapshot.
	Following bool
	// Revision is the last one heard.
	Revision uint64
	// Pending counts the copies and deletes that are waiting or under way.
	Pending int
	// UnknownReplicas were here before the node first ran, and the daemon does not know them. They are left alone.
	UnknownReplicas int
	// Err says why the node is not following.
	Err error
}

// A Node keeps a [Storage] in step with the daemon: it watches, copies, deletes, and reports moves, sizes, heartbeats
// and inventories.
//
// The stream says which objects need a look, and may be behind. So each job locks its object and reads the placement
// afresh before it touches a replica. Writes take the same lock and follow their assignment, so a job either sees the
// assignment or ends before the write begins.
type Node struct {
	client        *Client
	id            string
	storage       Storage
	deleteUnknown bool
	log           *slog.Logger

	running         atomic.Bool
	copies, deletes chan struct{}
	locks           objectLocks
	inventory       inventoryGate
	checkpoints     checkpointStore
	// jobsDue holds at most one signal.
	jobsDue chan struct{}

	// mu may be held while the inventory's mutex is taken, and is never held while the checkpoints' is.
	mu      sync.Mutex
	tracker tracker
	status  Status
	// damaged has the replicas that have been reported lost, and not yet deleted or replaced.
	damaged map[Object]bool
	// advanced has the move id of each copy that has got further since the last heartbeat.
	advanced        map[Object]uint64
	unreportedSizes map[Object]bool
}

// NewNode makes the loop for the node that the administrator added under this id.
func NewNode(client *Client, id string, storage Storage, options NodeOptions) *Node {
	return &Node{
		client:          client,
		id:              id,
		storage:         storage,
		deleteUnknown:   options.DeleteUnknownReplicas,
		log:             cmp.Or(options.Logger, slog.Default()).With("node", id),
		copies:          make(chan struct{}, cmp.Or(max(options.MaxCopies, 0), defaultMaxCopies)),
		deletes:         make(chan struct{}, maxDeletes),
		checkpoints:     checkpointStore{storage: storage},
		damaged:         map[Object]bool{},
		jobsDue:         make(chan struct{}, 1),
		advanced:        map[Object]uint64{},
		unreportedSizes: map[Object]bool{},
	}
}

// Run follows the daemon until ctx ends, waits for the storage's calls to return, and returns ctx's error.
//
// It fails sooner only if the checkpoint cannot be read or made, or with [ErrWrongDisk]. Any other failure is logged and
// tried again. That includes a daemon that does not know this node or is of another cluster, and meanwhile nothing is
// deleted.
func (n *Node) Run(ctx context.Context) error {
	if !n.running.CompareAndSwap(false, true) {
		return errors.New("copyset: this node is already running")
	}
	defer n.running.Store(false)
	saved, err := n.checkpoints.loadOrCreate(ctx)
	if err != nil {
		return fmt.Errorf("copyset: cannot use the checkpoint: %w", err)
	}
	if saved.NodeID != "" && saved.NodeID != n.id {
		const problem = "%w: it belongs to node %q, and not to %q; check the mounts and the node's id"
		return fmt.Errorf(problem, ErrWrongDisk, saved.NodeID, n.id)
	}
	n.locked(func() {
		n.tracker = tracker{heard: saved}
		n.status = Status{}
	})
	n.inventory.owe()

	ctx, stop := context.WithCancel(ctx)
	var loops sync.WaitGroup
	defer loops.Wait()
	defer stop()
	for _, loop := range []func(context.Context){n.runJobs, n.takeInventories, n.reportSizes, n.saveCheckpoints} {
		loops.Go(func() { loop(ctx) })
	}
	// The report of a copy does not name a disk, so the daemon must learn which one this is before any copy is made.
	startFollowing := func() (stop func()) {
		followCtx, cancel := context.WithCancel(ctx)
		ended := make(chan struct{})
		loops.Go(func() {
			defer close(ended)
			n.follow(followCtx)
		})
		return func() {
			cancel()
			<-ended
		}
	}
	return n.sendHeartbeats(ctx, startFollowing)
}

// Lock must be held while writing a replica of an object that has been assigned to this node. Without it, a delete that
// was decided just before the assignment could remove the new replica. It fails only if ctx ends.
func (n *Node) Lock(ctx context.Context, object Object) (unlock func(), err error) {
	object = object.withPool()
	if unlock, err = n.locks.lock(ctx, object); err != nil {
		return nil, err
	}
	n.track(func(t *tracker) { t.written(object) })
	n.forgetDamage(object)
	n.reportSizesSoon(object)
	return unlock, nil
}

// ReportLost says that a replica here is lost or corrupt, so that it is rebuilt.
func (n *Node) ReportLost(ctx context.Context, object Object) error {
	n.locked(func() { n.damaged[object.withPool()] = true })
	request := &pb.ReportLostReplicasRequest{NodeId: n.id, Pool: object.Pool, Objects: []string{object.Name}}
	_, err := n.client.Placement.ReportLostReplicas(ctx, request)
	return err
}

// Status says how the loop is doing.
func (n *Node) Status() (status Status) {
	n.locked(func() {
		status = n.status
		status.Revision, status.Pending = n.tracker.heard.Revision, len(n.tracker.open)
	})
	return status
}

func (n *Node) locked(do func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	do()
}

// track changes the tracker, and has the jobs that this opens started.
func (n *Node) track(change func(*tracker)) {
	n.locked(func() { change(&n.tracker) })
	select {
	case n.jobsDue <- struct{}{}:
	default:
	}
}

func (n *Node) heard() (heard checkpoint) {
	n.locked(func() { heard = n.tracker.heard })
	return heard
}

// forgetDamage lets inventories list an object again, once its replica is being replaced or is gone.
func (n *Node) forgetDamage(object Object) {
	n.locked(func() { delete(n.damaged, object) })
}

func (n *Node) currentCheckpoint() (current checkpoint) {
	n.locked(func() { current = n.tracker.checkpoint() })
	return current
}

func (n *Node) saveCheckpoints(ctx context.Context) {
	for sleep(ctx, checkpointInterval) {
		if err := n.checkpoints.save(ctx, n.currentCheckpoint); err != nil {
			n.log.Warn("cannot save the checkpoint", "error", err)
		}
	}
}
