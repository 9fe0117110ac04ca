package copyset

import (
	"context"
	"errors"
	"unicode/utf8"
)

// ErrSourceMissing is what a copy returns, alone or wrapped, if its sources answered that they do not have the object.
// The daemon then blames no target, and asks the sources what they hold.
var ErrSourceMissing = errors.New("no source has the object")

// An Object names the unit that moves whole.
type Object struct {
	// Pool may be left empty for the pool "default".
	Pool string
	Name string
}

func (o Object) withPool() Object {
	if o.Pool == "" {
		o.Pool = "default"
	}
	return o
}

// isNameable reports whether a call can carry the name. Protocol Buffers take only UTF-8.
func (o Object) isNameable() bool {
	return utf8.ValidString(o.Pool) && utf8.ValidString(o.Name)
}

// Storage is a node's replicas. Its methods are called concurrently, but never two copies or deletes of one object.
//
// It may also implement [ReplicaLister], [ShardCopier], [Sizer] and [UsageReporter].
type Storage interface {
	// List returns every complete replica that is here. It is called at each inventory: what it omits is rebuilt, and what
	// the daemon no longer wants is deleted. So it must fail, and not come back short, if the disk cannot be read.
	List(ctx context.Context) ([]Object, error)

	// Copy fetches an object from the first source that has it, replaces a replica that is already here, and returns
	// once that is durable. An error goes to the daemon, which shows it and orders the copy again later.
	// Return [ErrSourceMissing] if the sources answered that they do not have the object.
	//
	// ctx ends if the move is called off. Copy must leave no partial replica, and no work that goes on after it returns.
	Copy(ctx context.Context, order CopyOrder) error

	// Delete removes a replica. One that is not here is no error. After an error it is called again.
	Delete(ctx context.Context, object Object) error

	// LoadCheckpoint returns what was last saved, or nil if nothing ever was. A failure to read must be an error.
	LoadCheckpoint(ctx context.Context) ([]byte, error)

	// SaveCheckpoint replaces the checkpoint, atomically and durably. Keep it on the same disk as the replicas:
	// a node that comes back without it tells the daemon that its replicas are gone.
	SaveCheckpoint(ctx context.Context, checkpoint []byte) error
}

// A ReplicaLister keeps each replica's generation: the placement's when it is written, and [CopyOrder.Generation] when
// it is copied. A [Storage] that does not cannot tell an object from what is left of an earlier one of the same name.
type ReplicaLister interface {
	// ListReplicas is like [Storage.List], and the node calls it instead.
	ListReplicas(ctx context.Context) ([]Replica, error)
}

// A Replica is a replica or a shard that is on the disk.
type Replica struct {
	Object Object
	// Generation is zero if it is not known.
	Generation uint64
	// Position is that of a shard, if HasPosition is set. Leave both unset for a whole replica.
	Position    int
	HasPosition bool
}

// A CopyOrder says what to copy, and from where.
type CopyOrder struct {
	Object Object
	// Generation is for a [ReplicaLister], which passes over a source that has another, and stores it with the replica.
	// Zero means that any will do.
	Generation uint64
	// Sources are in the order to try them.
	Sources []Source
	// Advanced may be called whenever data has arrived. The daemon does not time out a copy that keeps advancing.
	Advanced func()
}

// A Source is a node that holds a replica or a shard.
type Source struct {
	Node string
	// Address is as the administrator declared it, and may be empty.
	Address string
	// Position is that of its shard, in an erasure-coded pool.
	Position int
}

// A ShardCopier can take part in erasure-coded pools. Every other method treats a shard as the object's replica.
type ShardCopier interface {
	// CopyShard is like [Storage.Copy]. It copies from a source of the same position, which come first, or else rebuilds
	// the shard from as many others as the stripe has data shards. It replaces any shard of the object that is here.
	CopyShard(ctx context.Context, order CopyOrder, shard Shard) error
}

// A Shard is one position in a stripe. Positions count from zero, and the data shards come first.
type Shard struct {
	Position, DataShards, ParityShards int
}

// A Sizer lets the daemon balance bytes. It is asked after each write, and about every replica after a snapshot.
type Sizer interface {
	Size(ctx context.Context, object Object) (bytes uint64, known bool)
}

// A UsageReporter says how full the node is. A nearly full node gets no more data.
type UsageReporter interface {
	Usage(ctx context.Context) (usedBytes, capacityBytes uint64)
}
