package copyset

import "context"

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

// Storage is a node's replicas. Its methods are called concurrently, but never two copies or deletes of one object.
//
// It may also implement [ShardCopier], [Sizer] and [UsageReporter].
type Storage interface {
	// List returns every replica that is here.
	List(ctx context.Context) ([]Object, error)

	// Copy fetches an object from the first source that has it, replaces a replica that is already here, and returns
	// once that is durable. An error goes to the daemon, which shows it and orders the copy again later.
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

// A CopyOrder says what to copy, and from where.
type CopyOrder struct {
	Object Object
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
