package copyset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "copyset.io/clients/go/copysetv1"
)

// maxErrorRunes keeps an error's text from making its report too large to accept.
const maxErrorRunes = 200

var errNoShards = errors.New("this node cannot store shards; keep it out of erasure-coded pools with --node-selector")

// runJobs starts a goroutine for each job, and waits for them at the end.
func (n *Node) runJobs(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.jobsDue:
		}
		n.locked(func() {
			for _, next := range n.tracker.waiting {
				if n.tracker.open[next.object] != next {
					continue
				}
				jobCtx, cancel := context.WithCancel(ctx)
				next.cancel = cancel
				running.Go(func() { n.perform(jobCtx, next) })
			}
			n.tracker.waiting = nil
		})
	}
}

// perform keeps at a job until it is done. If ctx ends first, the job is superseded or the node is stopping.
func (n *Node) perform(ctx context.Context, job *job) {
	if job.moveID == 0 {
		n.persist(ctx, job, func() error { return n.delete(ctx, job.object) })
	} else {
		n.copyAndReport(ctx, job)
	}
	if ctx.Err() == nil {
		n.locked(func() { n.tracker.finish(job) })
	}
}

func (n *Node) persist(ctx context.Context, job *job, step func() error) {
	var pauses backoff
	for tries := uint(1); ctx.Err() == nil; tries++ {
		err := step()
		if err == nil {
			return
		}
		if ctx.Err() == nil && bits.OnesCount(tries) == 1 {
			n.log.Warn("a job failed; trying again", "object", job.object, "move", job.moveID, "error", err, "tries", tries)
		}
		pauses.wait(ctx)
	}
}

func (n *Node) copyAndReport(ctx context.Context, job *job) {
	var report *pb.MoveReport
	n.persist(ctx, job, func() (err error) {
		report, err = n.copy(ctx, job.object, job.moveID)
		return err
	})
	if report == nil {
		return
	}
	n.persist(ctx, job, func() error {
		_, err := n.client.Placement.ReportMoves(ctx, &pb.ReportMovesRequest{NodeId: n.id, Reports: []*pb.MoveReport{report}})
		return err
	})
}

// copy returns what to report, or nil if the move is over. The storage's own error is in the report.
func (n *Node) copy(ctx context.Context, object Object, moveID uint64) (*pb.MoveReport, error) {
	if err := takePlace(ctx, n.copies); err != nil {
		return nil, err
	}
	defer func() { <-n.copies }()
	// A copy replaces what is here, which may be the only replica of something that a lost history wrote.
	if n.heard().Adopting {
		if err := n.inventory.untilNoneOwed(ctx); err != nil {
			return nil, err
		}
	}
	unlock, err := n.locks.lock(ctx, object)
	if err != nil {
		return nil, err
	}
	defer unlock()
	found, err := n.lookUp(ctx, object)
	placement := found.GetPlacement()
	if err != nil || placement.GetMoveId() != moveID || !slices.Contains(placement.GetIncoming(), n.id) {
		return nil, err
	}
	defer n.locked(func() { delete(n.advanced, object) })
	order := CopyOrder{Object: object, Generation: placement.GetGeneration(), Sources: sourcesFor(n.id, found)}
	order.Advanced = func() { n.locked(func() { n.advanced[object] = moveID }) }
	report := &pb.MoveReport{Pool: object.Pool, Object: object.Name, MoveId: moveID}
	shards := placement.GetShards()
	if own := slices.IndexFunc(shards, func(shard *pb.Shard) bool { return shard.GetIncoming() == n.id }); own >= 0 {
		report.Position = &shards[own].Position
		data := int(placement.GetDataShards())
		err = n.copyShard(ctx, order, Shard{Position: int(*report.Position), DataShards: data, ParityShards: len(shards) - data})
	} else {
		err = n.storage.Copy(ctx, order)
	}
	if err == nil {
		n.forgetDamage(object)
		// The report has another node delete its replica. So this disk must first know of the move, or it could follow
		// a rolled-back daemon that does not, and delete this one too.
		if err = n.checkpoints.saveSeen(ctx, found, n.currentCheckpoint); err != nil {
			err = fmt.Errorf("cannot save the checkpoint: %w", err)
		}
	}
	if err != nil {
		report.SourceMissing = errors.Is(err, ErrSourceMissing)
		// Never empty, which would report success. Going through runes also makes it valid UTF-8.
		text := []rune(cmp.Or(err.Error(), "the copy failed"))
		report.Error = string(text[:min(len(text), maxErrorRunes)])
	}
	return report, nil
}

func (n *Node) copyShard(ctx context.Context, order CopyOrder, shard Shard) error {
	copier, canCopy := n.storage.(ShardCopier)
	if !canCopy {
		return errNoShards
	}
	var same, others []Source
	for _, source := range order.Sources {
		if source.Position == shard.Position {
			same = append(same, source)
		} else {
			others = append(others, source)
		}
	}
	order.Sources = append(same, others...)
	return copier.CopyShard(ctx, order, shard)
}

// sourcesFor lists the daemon's choice for this target first, and then the other holders. Those that are behind are no
// sources, and in a stripe neither are those without a known position.
func sourcesFor(target string, found *pb.GetPlacementResponse) (sources []Source) {
	placement, seen := found.GetPlacement(), map[string]bool{}
	var own []string
	for _, entry := range placement.GetTargetSources() {
		if entry.GetNode() == target {
			own = entry.GetSources()
		}
	}
	for _, id := range slices.Concat(own, placement.GetSources(), placement.GetNodes()) {
		if slices.Contains(placement.GetBehind(), id) {
			continue
		}
		source := Source{Node: id, Address: found.GetAddresses()[id]}
		held := slices.IndexFunc(placement.GetShards(), func(shard *pb.Shard) bool {
			return shard.GetNode() == id || slices.Contains(shard.GetOtherNodes(), id)
		})
		if held >= 0 {
			source.Position = int(placement.GetShards()[held].GetPosition())
		}
		if !seen[id] && (held >= 0 || len(placement.GetShards()) == 0) {
			seen[id], sources = true, append(sources, source)
		}
	}
	return sources
}

func (n *Node) delete(ctx context.Context, object Object) error {
	if err := takePlace(ctx, n.deletes); err != nil {
		return err
	}
	defer func() { <-n.deletes }()
	if err := n.inventory.beginDelete(ctx); err != nil {
		return err
	}
	defer n.inventory.endDelete()
	unlock, err := n.locks.lock(ctx, object)
	if err != nil {
		return err
	}
	defer unlock()
	found, err := n.lookUp(ctx, object)
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	placement := found.GetPlacement()
	if slices.Contains(placement.GetNodes(), n.id) || slices.Contains(placement.GetIncoming(), n.id) {
		return nil
	}
	// Once begun, a delete is not called off: what it left running could hit a later replica.
	if err := n.storage.Delete(context.WithoutCancel(ctx), object); err != nil {
		return err
	}
	n.forgetDamage(object)
	return nil
}

// takePlace waits for one of the places for a kind of job. Receiving from the channel gives it back.
func takePlace(ctx context.Context, places chan<- struct{}) error {
	select {
	case places <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// lookUp returns nil if the daemon has no such object, or could have none of that name.
//
// The call names this disk, so only a daemon that the node follows gives an answer. An empty one would want nothing.
func (n *Node) lookUp(ctx context.Context, object Object) (*pb.GetPlacementResponse, error) {
	if !object.isNameable() {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	heard := n.heard()
	request := &pb.GetPlacementRequest{Pool: object.Pool, Object: object.Name, Disk: heard.identity(n.id)}
	found, err := n.client.Placement.GetPlacement(ctx, request)
	if code := status.Code(err); code == codes.NotFound || code == codes.InvalidArgument {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	n.locked(func() {
		// If the node has turned to another cluster id meanwhile, the answer is no point in that one's history.
		if n.tracker.heard.ClusterID == heard.ClusterID {
			n.tracker.heard.see(found)
		}
	})
	return found, nil
}
