package copyset

import (
	"cmp"
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "copyset.io/clients/go/copysetv1"
)

const (
	// heartbeatRetry is the interval until the daemon names one, and after a failure.
	heartbeatRetry = 500 * time.Millisecond
	// leastHeartbeatGap is how close together deletes may bring heartbeats.
	leastHeartbeatGap = 20 * time.Millisecond
	// heartbeatTimeout is well inside the time after which a node counts as down.
	heartbeatTimeout = 5 * time.Second
	// maxProgress is as many copies as one heartbeat may name, with the longest names.
	maxProgress = 2000
)

// sendHeartbeats sends one when it is due, or sooner if a job waits for one.
func (n *Node) sendHeartbeats(ctx context.Context) {
	var used, capacity uint64
	var due time.Time
	for {
		isScheduled := !time.Now().Before(due)
		if reporter, reports := n.storage.(UsageReporter); reports && isScheduled {
			used, capacity = reporter.Usage(ctx)
		}
		var waiters []chan error
		n.locked(func() { waiters, n.heartbeatWaiters = n.heartbeatWaiters, nil })
		interval, err := n.heartbeat(ctx, used, capacity)
		for _, waiter := range waiters {
			waiter <- err
		}
		pause := leastHeartbeatGap
		if err != nil {
			n.log.Debug("a heartbeat failed", "error", err)
			pause = heartbeatRetry
		} else if isScheduled {
			due = time.Now().Add(interval)
		}
		if !sleep(ctx, pause) {
			return
		}
		select {
		case <-n.heartbeatDue:
		case <-time.After(time.Until(due)):
		case <-ctx.Done():
			return
		}
	}
}

// confirmMembership succeeds if a heartbeat that is sent after this call began does. That proves that the daemon knows
// this node and is of its cluster.
func (n *Node) confirmMembership(ctx context.Context) error {
	outcome := make(chan error, 1)
	n.locked(func() { n.heartbeatWaiters = append(n.heartbeatWaiters, outcome) })
	signal(n.heartbeatDue)
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// heartbeat returns the time until the next is due.
func (n *Node) heartbeat(ctx context.Context, used, capacity uint64) (time.Duration, error) {
	request := &pb.HeartbeatRequest{NodeId: n.id, UsedBytes: used, CapacityBytes: capacity}
	n.locked(func() {
		request.StorageId, request.ClusterId = n.tracker.heard.StorageID, n.tracker.heard.ClusterID
		for object, moveID := range n.advanced {
			if len(request.Progress) < maxProgress {
				request.Progress = append(request.Progress, &pb.MoveProgress{Pool: object.Pool, Object: object.Name, MoveId: moveID})
				delete(n.advanced, object)
			}
		}
	})
	ctx, cancel := context.WithTimeout(ctx, heartbeatTimeout)
	defer cancel()
	turn := n.client.servers.turn.Load()
	response, err := n.client.Placement.Heartbeat(ctx, request)
	if status.Code(err) == codes.DeadlineExceeded {
		n.client.servers.giveUp(turn)
	}
	return cmp.Or(time.Duration(response.GetIntervalMs())*time.Millisecond, heartbeatRetry), err
}
