package copyset

import (
	"context"
	"slices"

	pb "copyset.io/clients/go/copysetv1"
)

// recentDrops is how many dropped objects are remembered at least, in case their first write arrives after the drop.
const recentDrops = 4096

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

// named is a placement or a replica, as the API has it.
type named interface {
	GetPool() string
	GetObject() string
}

func objectOf(message named) Object {
	return Object{Pool: message.GetPool(), Name: message.GetObject()}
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

// callOffUnlisted ends a snapshot, which calls off the work on objects that it did not name.
func (t *tracker) callOffUnlisted(listed map[Object]bool) {
	var unlisted []Object
	for object := range t.open {
		if !listed[object] {
			unlisted = append(unlisted, object)
		}
	}
	for _, object := range unlisted {
		t.add(object, 0, 0)
	}
}

// callOffAll drops all work, when what was ordered no longer holds: the node turns to another cluster id, or loses its
// own id to another machine.
func (t *tracker) callOffAll() {
	for object := range t.open {
		t.close(object)
	}
	t.dropped = [2]map[Object]bool{}
}

// discard deletes a replica that an inventory has found unwanted, unless the stream has given it a job since.
func (t *tracker) discard(object Object) {
	if t.open[object] == nil {
		t.add(object, 0, t.heard.Revision)
	}
}

// accountFor takes note that an inventory, which began with this checkpoint, has found no unknown replica.
func (t *tracker) accountFor(began checkpoint) {
	// The daemon that answered may have been any, unless the request named its cluster.
	if began.ClusterID != "" && began.ClusterID == t.heard.ClusterID {
		t.heard.AccountedFor = true
		t.heard.Adopting = false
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
