package copyset

import (
	"context"
	"fmt"
	"slices"
	"time"

	pb "copyset.io/clients/go/copysetv1"
)

const (
	// findingsAtOnce is the most that the daemon takes in one call.
	findingsAtOnce = 1000
	// After an inventory, one that is only asked for waits restFactor times as long as it took, so that a large disk is
	// not listed without end.
	restFactor  = 4
	longestRest = 5 * time.Minute
	// recordsSilenceLimit is how long the daemon may take over the next part of its records.
	recordsSilenceLimit = 30 * time.Second
)

// takeInventories tells the daemon what the disk holds whenever that is called for, and learns what is no longer wanted.
func (n *Node) takeInventories(ctx context.Context) {
	var pauses backoff
	var lastError string
	for {
		begun, err := n.inventory.begin(ctx)
		if err != nil {
			return
		}
		started := time.Now()
		err = n.takeInventory(ctx, begun.wantsSizes)
		took := time.Since(started)
		if err == nil {
			n.inventory.complete(begun)
			pauses = backoff{}
			lastError = ""
			n.inventory.rest(ctx, min(restFactor*took, longestRest))
			continue
		}
		n.inventory.fail(begun)
		if ctx.Err() == nil && err.Error() != lastError {
			n.log.Warn("cannot take an inventory, and deletes nothing until then", "error", err)
		}
		lastError = err.Error()
		sleep(ctx, max(pauses.next(), min(took, longestRest)))
	}
}

func (n *Node) takeInventory(ctx context.Context, wantsSizes bool) error {
	heard := n.heard()
	policy := n.unknownReplicasPolicy(heard)
	here, err := n.list(ctx)
	if err != nil {
		return err
	}
	ticket, records, err := n.fetchRecords(ctx, &pb.StartInventoryRequest{
		Disk:            heard.identity(n.id),
		Digest:          digestOf(here.replicas),
		HasGenerations:  slices.ContainsFunc(here.replicas, func(replica Replica) bool { return replica.Generation != 0 }),
		UnknownReplicas: policy,
	})
	if err != nil {
		return err
	}
	if wantsSizes {
		for _, replica := range here.replicas {
			n.reportSizesSoon(replica.Object)
		}
	}
	var unknown int
	if ticket != 0 {
		// Only a listing that is newer than the records shows what is really missing.
		if here, err = n.list(ctx); err != nil {
			return err
		}
		if unknown, err = n.reportFindings(ctx, ticket, compare(records, here.replicas)); err != nil {
			return err
		}
	}

	var isClean bool
	if policy == pb.UnknownReplicas_UNKNOWN_REPLICAS_DISCARD {
		for _, object := range here.unnameable {
			n.track(func(t *tracker) { t.discard(object) })
		}
		// Until what is discarded is gone, the disk still has another system's replicas.
		isClean = ticket == 0 && len(here.unnameable) == 0
	} else {
		unknown += len(here.unnameable)
		isClean = unknown == 0
	}
	n.noteUnknown(unknown)
	if isClean {
		n.locked(func() { n.tracker.accountFor(heard) })
	}
	return nil
}

// unknownReplicasPolicy says what is to become of replicas that the daemon does not list for this node.
func (n *Node) unknownReplicasPolicy(heard checkpoint) pb.UnknownReplicas {
	keepsUnknown := !heard.AccountedFor || n.Status().UnknownReplicas > 0
	switch {
	case heard.Adopting:
		return pb.UnknownReplicas_UNKNOWN_REPLICAS_ADOPT
	case n.deleteUnknown && keepsUnknown:
		return pb.UnknownReplicas_UNKNOWN_REPLICAS_DISCARD
	case heard.AccountedFor:
		return pb.UnknownReplicas_UNKNOWN_REPLICAS_DELETE
	default:
		return pb.UnknownReplicas_UNKNOWN_REPLICAS_UNSPECIFIED
	}
}

func (n *Node) noteUnknown(unknown int) {
	if unknown > 0 && unknown != n.Status().UnknownReplicas {
		n.log.Warn("keeping replicas that the daemon does not know: import them", "unknown", unknown)
	}
	n.locked(func() { n.status.UnknownReplicas = unknown })
}

// A listing is what the disk holds.
type listing struct {
	replicas []Replica
	// unnameable are replicas that no call can mention, and that are therefore no object of the cluster's.
	unnameable []Object
}

// list leaves out the replicas that were reported damaged and wait for their delete, or they could count again.
func (n *Node) list(ctx context.Context) (here listing, err error) {
	replicas, err := listReplicas(ctx, n.storage)
	if err != nil {
		return here, fmt.Errorf("cannot list the replicas: %w", err)
	}
	n.locked(func() {
		for _, replica := range replicas {
			replica.Object = replica.Object.withPool()
			if !replica.Object.isNameable() {
				here.unnameable = append(here.unnameable, replica.Object)
			} else if !n.damaged[replica.Object] {
				here.replicas = append(here.replicas, replica)
			}
		}
	})
	return here, nil
}

func listReplicas(ctx context.Context, storage Storage) ([]Replica, error) {
	if lister, keepsGenerations := storage.(ReplicaLister); keepsGenerations {
		return lister.ListReplicas(ctx)
	}
	objects, err := storage.List(ctx)
	replicas := make([]Replica, len(objects))
	for at, object := range objects {
		replicas[at].Object = object
	}
	return replicas, err
}

// fetchRecords returns the ticket for the first report, which is zero if nothing differs, and what the daemon expects.
func (n *Node) fetchRecords(ctx context.Context, request *pb.StartInventoryRequest) (uint64, map[Object]record, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stream, err := n.client.Placement.StartInventory(ctx, request)
	if err != nil {
		return 0, nil, err
	}
	records := map[Object]record{}
	for {
		part, err := receive(ctx, cancel, stream, recordsSilenceLimit)
		if err != nil {
			return 0, nil, fmt.Errorf("cannot read the daemon's records: %w", err)
		}
		for _, replica := range part.GetKnown() {
			records[objectOf(replica)] = record{replica: replica}
		}
		for _, replica := range part.GetClaimed() {
			records[objectOf(replica)] = record{replica: replica, isClaimed: true}
		}
		if part.GetLast() {
			return part.GetTicket(), records, nil
		}
	}
}

// reportFindings returns how many replicas the daemon does not know.
func (n *Node) reportFindings(ctx context.Context, ticket uint64, findings []finding) (unknown int, _ error) {
	for {
		batch := findings[:min(len(findings), findingsAtOnce)]
		findings = findings[len(batch):]
		request := &pb.ReportInventoryRequest{NodeId: n.id, Ticket: ticket, Last: len(findings) == 0}
		for _, next := range batch {
			if !next.isMissing {
				request.Found = append(request.Found, next.replica)
			} else if isBeingWritten := n.locks.isHeld(objectOf(next.replica)); !isBeingWritten {
				request.Missing = append(request.Missing, next.replica)
			}
		}
		callCtx, cancel := context.WithTimeout(ctx, callTimeout)
		response, err := n.client.Placement.ReportInventory(callCtx, request)
		cancel()
		if err != nil {
			return 0, err
		}
		for _, at := range response.GetUnwanted() {
			if int(at) < len(request.Found) {
				n.track(func(t *tracker) { t.discard(objectOf(request.Found[at])) })
			}
		}
		for _, replica := range request.Found {
			n.reportSizesSoon(objectOf(replica))
		}
		unknown += int(response.GetUnknown())
		ticket = response.GetTicket()
		if request.Last {
			return unknown, nil
		}
	}
}
