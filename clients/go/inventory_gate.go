package copyset

import (
	"context"
	"sync"
	"time"
)

// turnedAwayInterval is how often a node that waits for adoption repeats its inventory, since it cannot be asked for
// one. That tells a daemon which has restarted, or has been given a missing pool.
const turnedAwayInterval = 10 * time.Second

// inventoryGate knows when a node takes an inventory, and keeps it from deleting meanwhile.
type inventoryGate struct {
	mu sync.Mutex
	// changed is closed at the next change of the fields below. It is nil while nobody waits.
	changed chan struct{}

	// owed counts the reasons for which an inventory must be complete before the next delete, and paid how many of them
	// the last complete one has met.
	owed, paid uint64
	// asked says that one is called for. Deletes may go on until it begins.
	asked bool
	// wantsSizes says that a snapshot has come, so that the next inventory reports every size.
	wantsSizes           bool
	completed            uint64
	askedWhileTurnedAway time.Time
	deletesUnderWay      int
}

// A begunInventory holds up all deletes until it is handed to [inventoryGate.complete].
type begunInventory struct {
	owed       uint64
	wantsSizes bool
}

// owe stops all deletes until an inventory that begins after this is complete.
func (g *inventoryGate) owe() {
	g.change(func() { g.owed++ })
}

func (g *inventoryGate) askAfterSnapshot() {
	g.change(func() {
		g.asked = true
		g.wantsSizes = true
	})
}

func (g *inventoryGate) completedSoFar() uint64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.completed
}

// askUnlessDoneSince is for the daemon's request, which an inventory that is under way, or has ended since, may have
// met. If it has not, the next heartbeat brings the request again.
func (g *inventoryGate) askUnlessDoneSince(completed uint64) {
	g.change(func() {
		if g.isNoneOwed() && g.completed == completed {
			g.asked = true
		}
	})
}

func (g *inventoryGate) askWhileTurnedAway() {
	g.change(func() {
		if time.Since(g.askedWhileTurnedAway) >= turnedAwayInterval {
			g.asked = true
			g.askedWhileTurnedAway = time.Now()
		}
	})
}

// rest waits for this long, or until an inventory is owed.
func (g *inventoryGate) rest(ctx context.Context, duration time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, duration)
	defer cancel()
	_ = g.when(ctx, g.isOwed, nil)
}

func (g *inventoryGate) untilNoneOwed(ctx context.Context) error {
	return g.when(ctx, g.isNoneOwed, nil)
}

// begin waits until an inventory is called for, and then until the deletes under way have ended.
func (g *inventoryGate) begin(ctx context.Context) (begun begunInventory, err error) {
	isCalledFor := func() bool { return g.asked || g.isOwed() }
	err = g.when(ctx, isCalledFor, func() {
		g.owed++
		begun = begunInventory{owed: g.owed, wantsSizes: g.wantsSizes}
		g.asked = false
		g.wantsSizes = false
	})
	if err != nil {
		return begun, err
	}
	return begun, g.when(ctx, func() bool { return g.deletesUnderWay == 0 }, nil)
}

func (g *inventoryGate) complete(begun begunInventory) {
	g.change(func() {
		g.paid = begun.owed
		g.completed++
	})
}

// fail leaves the inventory owed, since a report of it may still be on its way to the daemon.
func (g *inventoryGate) fail(begun begunInventory) {
	if begun.wantsSizes {
		g.change(func() { g.wantsSizes = true })
	}
}

// beginDelete is called before a delete's lookup. Unless it fails, call endDelete when the delete has ended.
func (g *inventoryGate) beginDelete(ctx context.Context) error {
	return g.when(ctx, g.isNoneOwed, func() { g.deletesUnderWay++ })
}

func (g *inventoryGate) endDelete() {
	g.change(func() { g.deletesUnderWay-- })
}

// isOwed and isNoneOwed need the mutex held.
func (g *inventoryGate) isOwed() bool     { return g.paid < g.owed }
func (g *inventoryGate) isNoneOwed() bool { return !g.isOwed() }

func (g *inventoryGate) change(do func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	do()
	g.wakeWaiters()
}

// when waits until a condition holds, and then makes a change, if one is given, before anyone else can.
func (g *inventoryGate) when(ctx context.Context, isSo func() bool, change func()) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	for ctx.Err() == nil {
		if isSo() {
			if change != nil {
				change()
				g.wakeWaiters()
			}
			return nil
		}
		if g.changed == nil {
			g.changed = make(chan struct{})
		}
		changed := g.changed
		g.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		g.mu.Lock()
	}
	return ctx.Err()
}

func (g *inventoryGate) wakeWaiters() {
	if g.changed != nil {
		close(g.changed)
		g.changed = nil
	}
}
