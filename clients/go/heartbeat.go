package copyset

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "copyset.io/clients/go/copysetv1"
)

const (
	// heartbeatRetry is the interval until the daemon names one, and after a failure.
	heartbeatRetry = 500 * time.Millisecond
	// heartbeatTimeout is well inside the time after which a node counts as down.
	heartbeatTimeout = 5 * time.Second
	// maxProgress is as many copies as one heartbeat may name, with the longest names.
	maxProgress = 2000
)

// sendHeartbeats has the node follow the daemon from the first heartbeat that is answered, except while another machine
// has the node's id. It returns when ctx ends, or if the daemon says that the disk is another node's.
func (n *Node) sendHeartbeats(ctx context.Context, startFollowing func() (stop func())) error {
	// It is nil while the node does not follow.
	var stopFollowing func()
	for {
		pause, err := n.heartbeat(ctx)
		switch Reason(err) {
		case "WRONG_DISK":
			return fmt.Errorf("%w: %w", ErrWrongDisk, err)
		case "NOT_ADOPTED":
			n.inventory.askWhileTurnedAway()
		case "DUPLICATE_NODE":
			if stopFollowing != nil {
				stopFollowing()
				stopFollowing = nil
				n.standAside()
			}
		}
		switch {
		case err == nil && stopFollowing == nil:
			stopFollowing = startFollowing()
		case err != nil && stopFollowing == nil:
			n.notFollowing(ctx, err)
		case err != nil:
			n.log.Debug("a heartbeat failed", "error", err)
		}
		if !sleep(ctx, pause) {
			return ctx.Err()
		}
	}
}

// standAside stops all work while another machine has this node's id. If the id comes back, the node goes on as after a
// restart: it hears of the dropped jobs again, and takes an inventory before it deletes anything.
func (n *Node) standAside() {
	n.locked(func() {
		n.tracker.heard.Revision = n.tracker.checkpoint().Revision
		n.tracker.callOffAll()
		n.inventory.owe()
	})
}

// heartbeat returns the time until the next is due, also if it fails.
func (n *Node) heartbeat(ctx context.Context) (time.Duration, error) {
	request := n.heartbeatRequest(ctx)
	inventoriesBefore := n.inventory.completedSoFar()
	ctx, cancel := context.WithTimeout(ctx, heartbeatTimeout)
	defer cancel()
	turn := n.client.servers.turn.Load()
	response, err := n.client.Placement.Heartbeat(ctx, request)
	if status.Code(err) == codes.DeadlineExceeded {
		n.client.servers.giveUp(turn)
	}
	if err != nil {
		return heartbeatRetry, err
	}
	n.locked(func() { n.tracker.heard.NodeID = n.id })
	if response.GetInventoryDue() {
		n.inventory.askUnlessDoneSince(inventoriesBefore)
	}
	return cmp.Or(time.Duration(response.GetIntervalMs())*time.Millisecond, heartbeatRetry), nil
}

func (n *Node) heartbeatRequest(ctx context.Context) *pb.HeartbeatRequest {
	request := &pb.HeartbeatRequest{NodeId: n.id, SendsInventories: true}
	if reporter, reports := n.storage.(UsageReporter); reports {
		request.UsedBytes, request.CapacityBytes = reporter.Usage(ctx)
	}
	n.locked(func() {
		request.StorageId = n.tracker.heard.StorageID
		request.ClusterId = n.tracker.heard.ClusterID
		request.Seen = n.tracker.heard.seen()
		for object, moveID := range n.advanced {
			if len(request.Progress) < maxProgress {
				request.Progress = append(request.Progress, &pb.MoveProgress{Pool: object.Pool, Object: object.Name, MoveId: moveID})
				delete(n.advanced, object)
			}
		}
	})
	return request
}
