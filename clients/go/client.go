package copyset

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	grpcbackoff "google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	pb "copyset.io/clients/go/copysetv1"
)

const (
	defaultRetryFor = 30 * time.Second
	maxMessageBytes = 16 << 20
	// connectTimeout is how long a connection, or the answer to a ping, may take.
	connectTimeout = 4 * time.Second
	// pingAfter is the least that grpc-go allows.
	pingAfter = 10 * time.Second
)

// Config says how to reach a daemon, or the daemons of a failover group.
type Config struct {
	// Servers has each daemon's HOST:PORT.
	Servers []string
	// Token is sent as a bearer token with every call, unless it is empty.
	Token string
	// TLS is nil for a daemon without TLS.
	TLS *tls.Config
	// RetryFor is how long a call keeps trying while no daemon is available. Zero means 30 seconds.
	// Each server is tried at least once, unless the call's context ends first.
	RetryFor time.Duration
}

// A Client calls whichever daemon answers, and is safe for concurrent use.
//
// Every call of the API is safe to repeat, so one that fails with [codes.Unavailable] is sent to the next server. So is
// the opening of a stream on a server that cannot be reached. A stream that fails later is not reopened.
type Client struct {
	Placement pb.PlacementServiceClient
	Sizes     pb.SizeServiceClient
	Admin     pb.AdminServiceClient

	servers *failover
}

// NewClient checks the settings. The client connects at its first call.
func NewClient(config Config) (*Client, error) {
	if len(config.Servers) == 0 {
		return nil, errors.New("copyset: no server is named; give one such as 127.0.0.1:7450")
	}
	transport := insecure.NewCredentials()
	if config.TLS != nil {
		transport = credentials.NewTLS(config.TLS)
	}
	reconnect := grpcbackoff.Config{BaseDelay: firstPause, Multiplier: 2, Jitter: 0.2, MaxDelay: longestPause}
	options := []grpc.DialOption{
		grpc.WithTransportCredentials(transport),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: connectTimeout}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingAfter, Timeout: connectTimeout}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessageBytes)),
	}
	servers := &failover{token: config.Token, retryFor: cmp.Or(config.RetryFor, defaultRetryFor)}
	for _, server := range config.Servers {
		conn, err := grpc.NewClient("passthrough:///"+strings.TrimSpace(server), options...)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("copyset: server %q: %w", server, err), servers.close())
		}
		servers.conns = append(servers.conns, conn)
	}
	return &Client{
		Placement: pb.NewPlacementServiceClient(servers),
		Sizes:     pb.NewSizeServiceClient(servers),
		Admin:     pb.NewAdminServiceClient(servers),
		servers:   servers,
	}, nil
}

// Close ends every connection and call.
func (c *Client) Close() error {
	return c.servers.close()
}

// Reason returns the daemon's stable name for the cause of an error, such as "UNKNOWN_POOL", or else "".
// Tell errors apart by this and by their code, never by their text.
func Reason(err error) string {
	for _, detail := range status.Convert(err).Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok {
			return info.GetReason()
		}
	}
	return ""
}

// failover is a [grpc.ClientConnInterface] that stays with one server until that fails.
type failover struct {
	conns    []*grpc.ClientConn
	token    string
	retryFor time.Duration
	// turn counts the servers that were given up, and so also picks the one in use.
	turn atomic.Uint64
}

func (f *failover) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	return f.try(ctx, func(ctx context.Context, conn *grpc.ClientConn) error {
		return conn.Invoke(ctx, method, request, reply, options...)
	})
}

func (f *failover) NewStream(
	ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption,
) (stream grpc.ClientStream, err error) {
	err = f.try(ctx, func(ctx context.Context, conn *grpc.ClientConn) error {
		stream, err = conn.NewStream(ctx, desc, method, options...)
		return err
	})
	return stream, err
}

func (f *failover) try(ctx context.Context, call func(context.Context, *grpc.ClientConn) error) error {
	if f.token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+f.token)
	}
	started := time.Now()
	var pauses backoff
	for tries := 1; ; tries++ {
		turn := f.turn.Load()
		err := call(ctx, f.conns[turn%uint64(len(f.conns))])
		if status.Code(err) != codes.Unavailable {
			return err
		}
		f.giveUp(turn)
		triedAll := tries%len(f.conns) == 0
		if triedAll && (time.Since(started) >= f.retryFor || !pauses.wait(ctx)) {
			return err
		}
	}
}

// giveUp turns to the next server, unless another call has done so since that turn.
func (f *failover) giveUp(turn uint64) {
	f.turn.CompareAndSwap(turn, turn+1)
}

func (f *failover) close() error {
	var errs []error
	for _, conn := range f.conns {
		errs = append(errs, conn.Close())
	}
	return errors.Join(errs...)
}
