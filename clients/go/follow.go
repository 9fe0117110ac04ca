package copyset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "copyset.io/clients/go/copysetv1"
)

// silenceLimit is three missed progress notices. A proxy can answer pings and still forward nothing.
const silenceLimit = 6 * time.Second

var errSilent = errors.New("the stream has been silent")

// follow turns the watch stream into jobs, and opens a new stream whenever one fails.
func (n *Node) follow(ctx context.Context) {
	var pauses backoff
	for {
		turn := n.client.servers.turn.Load()
		err := n.followOneStream(ctx)
		if errors.Is(err, errSilent) || status.Code(err) == codes.Unavailable {
			n.client.servers.giveUp(turn)
		}
		if wasFollowing := n.notFollowing(ctx, err); wasFollowing {
			pauses = backoff{}
		}
		if !pauses.wait(ctx) {
			return
		}
	}
}

// notFollowing takes note of why the node has no stream. A cause that repeats is logged once.
func (n *Node) notFollowing(ctx context.Context, cause error) (wasFollowing bool) {
	var before Status
	n.locked(func() {
		before = n.status
		n.status.Following = false
		n.status.Err = cause
	})
	if ctx.Err() == nil && (before.Err == nil || before.Err.Error() != cause.Error()) {
		n.log.Warn("not following the daemon; trying again", "error", cause)
	}
	return before.Following
}

// followOneStream always ends with an error.
func (n *Node) followOneStream(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	heard := n.heard()
	request := &pb.WatchRequest{NodeId: n.id, AfterRevision: heard.Revision, ClusterId: heard.ClusterID, Seen: heard.seen()}
	stream, err := n.client.Placement.Watch(ctx, request)
	if err != nil {
		return err
	}
	listed := map[Object]bool{}
	for {
		response, err := receive(ctx, cancel, stream, silenceLimit)
		if err != nil {
			return err
		}
		n.followCluster(response.GetClusterId())
		endsSnapshot := response.GetPhase() == pb.WatchPhase_WATCH_PHASE_SNAPSHOT_END
		inSnapshot := endsSnapshot || response.GetPhase() == pb.WatchPhase_WATCH_PHASE_SNAPSHOT
		for _, placement := range response.GetPlacements() {
			if inSnapshot {
				listed[objectOf(placement)] = true
			}
			n.track(func(t *tracker) { t.hear(n.id, placement, inSnapshot) })
		}
		if endsSnapshot {
			n.track(func(t *tracker) { t.callOffUnlisted(listed) })
			n.inventory.askAfterSnapshot()
			clear(listed)
		}
		if response.GetRevision() != 0 {
			n.caughtUp(response)
		}
	}
}

// receive reads the next message of a stream that was opened with ctx, and cancels it if none comes within the limit.
func receive[T any](
	ctx context.Context, cancel context.CancelCauseFunc, stream grpc.ServerStreamingClient[T], limit time.Duration,
) (*T, error) {
	silence := time.AfterFunc(limit, func() { cancel(fmt.Errorf("%w for %v", errSilent, limit)) })
	defer silence.Stop()
	message, err := stream.Recv()
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	return message, nil
}

// followCluster turns to the stream's cluster id, which differs from the node's only at first and after an adoption.
func (n *Node) followCluster(clusterID string) {
	n.locked(func() {
		if n.tracker.heard.ClusterID != clusterID {
			n.tracker.heard.changeCluster(clusterID)
			n.tracker.callOffAll()
			n.inventory.owe()
		}
	})
}

func (n *Node) caughtUp(response *pb.WatchResponse) {
	var wasFollowing bool
	n.locked(func() {
		n.tracker.heard.Revision = response.GetRevision()
		n.tracker.heard.see(response)
		wasFollowing = n.status.Following
		n.status.Following = true
		n.status.Err = nil
	})
	if !wasFollowing {
		n.log.Info("following the daemon", "revision", response.GetRevision())
	}
}
