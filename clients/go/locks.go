package copyset

import (
	"context"
	"sync"
)

// objectLocks has one lock for each object that is in use.
type objectLocks struct {
	mu sync.Mutex
	// held has a channel for each locked object, which is closed when it is unlocked.
	held map[Object]chan struct{}
}

func (l *objectLocks) lock(ctx context.Context, object Object) (unlock func(), err error) {
	for {
		unlock, unlocked := l.tryLock(object)
		if unlock != nil {
			return unlock, nil
		}
		select {
		case <-unlocked:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (l *objectLocks) isHeld(object Object) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.held[object] != nil
}

// tryLock returns either the function that unlocks the object, or a channel to wait on.
func (l *objectLocks) tryLock(object Object) (unlock func(), unlocked <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if other, isHeld := l.held[object]; isHeld {
		return nil, other
	}
	if l.held == nil {
		l.held = map[Object]chan struct{}{}
	}
	own := make(chan struct{})
	l.held[object] = own
	return sync.OnceFunc(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.held, object)
		close(own)
	}), nil
}
