package copyset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "copyset.io/clients/go/copysetv1"
)

// silenceLimit is three missed progress notices. A proxy can answer pings and still forward nothing.
const silenceLimit = 6 * time.Second

var errSilent = errors.New("the stream has been silent for 6 seconds")

// follow turns the watch stream into jobs, and opens a new stream whenever one fails.
func (n *Node) follow(ctx context.Context) {
	var pauses backoff
	var isIntroduced bool
	for {
		turn := n.client.servers.turn.Load()
		var err error
		// A report does not name a disk, so the daemon must learn which one this is before any copy is made. And if only
		// the checkpoint was lost, the replicas are written off before the first snapshot, and are then kept as unknown.
		if !isIntroduced || n.heard().ClusterID == "" {
			err = n.confirmMembership(ctx)
		}
		if err == nil {
			isIntroduced, turn = true, n.client.servers.turn.Load()
			err = n.followOneStream(ctx)
		}
		if errors.Is(err, errSilent) || status.Code(err) == codes.Unavailable {
			n.client.servers.giveUp(turn)
		}
		var before Status
		n.locked(func() { before, n.status.Following, n.status.Err = n.status, false, err })
		if before.Following {
			pauses = backoff{}
		}
		if ctx.Err() == nil && (before.Err == nil || before.Err.Error() != err.Error()) {
			n.log.Warn("not following the daemon; trying again", "error", err)
		}
		if !pauses.wait(ctx) {
			return
		}
	}
}

// followOneStream always ends with an error.
func (n *Node) followOneStream(ctx context.Context) error {
	streamCtx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	heard := n.heard()
	request := &pb.WatchRequest{NodeId: n.id, ClusterId: heard.ClusterID}
	// Only a snapshot can account for every replica, so a node asks for one until that is done.
	if heard.AccountedFor {
		request.AfterRevision = heard.Revision
	}
	stream, err := n.client.Placement.Watch(streamCtx, request)
	if err != nil {
		return err
	}
	listed := map[Object]bool{}
	for {
		silence := time.AfterFunc(silenceLimit, func() { cancel(errSilent) })
		response, err := stream.Recv()
		silence.Stop()
		if err != nil {
			return cmp.Or(context.Cause(streamCtx), err)
		}
		endsSnapshot := response.GetPhase() == pb.WatchPhase_WATCH_PHASE_SNAPSHOT_END
		inSnapshot := endsSnapshot || response.GetPhase() == pb.WatchPhase_WATCH_PHASE_SNAPSHOT
		for _, placement := range response.GetPlacements() {
			if inSnapshot {
				listed[objectOf(placement)] = true
			}
			n.track(func(t *tracker) { t.hear(n.id, placement, inSnapshot) })
		}
		if endsSnapshot {
			if err := n.endSnapshot(ctx, listed); err != nil {
				return err
			}
			clear(listed)
		}
		if response.GetRevision() != 0 {
			n.caughtUp(response)
		}
	}
}

// endSnapshot compares what a snapshot listed with what is here.
func (n *Node) endSnapshot(ctx context.Context, listed map[Object]bool) error {
	here, err := n.storage.List(ctx)
	if err != nil {
		return fmt.Errorf("cannot list the replicas: %w", err)
	}
	var omitted []Object
	for _, object := range here {
		if object = object.withPool(); listed[object] {
			n.reportSizesSoon(object)
		} else {
			omitted = append(omitted, object)
		}
	}
	var unknown int
	if !n.deleteUnknown && !n.heard().AccountedFor {
		if unknown, err = n.countUnknown(ctx, omitted); err != nil {
			return err
		}
		omitted = nil
	}
	if unknown > 0 {
		n.log.Warn("keeping replicas that the daemon does not know: import them", "unknown", unknown)
	}
	n.track(func(t *tracker) {
		n.status.UnknownReplicas, t.heard.AccountedFor = unknown, unknown == 0
		t.endSnapshot(listed, omitted)
	})
	return nil
}

// countUnknown leaves out replicas that were written while the snapshot arrived. The first that was not ends the asking.
func (n *Node) countUnknown(ctx context.Context, omitted []Object) (int, error) {
	for known, object := range omitted {
		if wanted, err := n.isWanted(ctx, object); err != nil || !wanted {
			return len(omitted) - known, err
		}
	}
	return 0, nil
}

func (n *Node) caughtUp(response *pb.WatchResponse) {
	var wasFollowing bool
	n.locked(func() {
		n.tracker.heard.ClusterID, n.tracker.heard.Revision = response.GetClusterId(), response.GetRevision()
		wasFollowing, n.status.Following, n.status.Err = n.status.Following, true, nil
	})
	if !wasFollowing {
		n.log.Info("following the daemon", "revision", response.GetRevision())
	}
}
