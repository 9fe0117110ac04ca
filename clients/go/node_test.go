package copyset

// What the conformance suite cannot reach from outside: writes, shards, sizes, tokens and failover between daemons.

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "copyset.io/clients/go/copysetv1"
)

// startDaemon runs the binary that COPYSET_BINARY names, and returns its address.
func startDaemon(t *testing.T, flags ...string) (string, *exec.Cmd) {
	binary := os.Getenv("COPYSET_BINARY")
	if binary == "" {
		t.Fatal("set COPYSET_BINARY to the path of a built copyset")
	}
	flags = append(flags, "--json", "--data-dir", t.TempDir(), "--listen", "127.0.0.1:0", "--http-listen", "127.0.0.1:0")
	daemon := exec.Command(binary, append([]string{"serve"}, flags...)...)
	output := must(daemon.StdoutPipe())
	if err := daemon.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = daemon.Process.Kill(), daemon.Wait() })
	var listening struct{ Grpc string }
	if err := json.NewDecoder(bufio.NewReader(output)).Decode(&listening); err != nil {
		t.Fatal(err)
	}
	return listening.Grpc, daemon
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func connect(t *testing.T, config Config) *Client {
	client := must(NewClient(config))
	t.Cleanup(func() { client.Close() })
	return client
}

func eventually(t *testing.T, what string, isSo func() bool) {
	t.Helper()
	for started := time.Now(); !isSo(); time.Sleep(10 * time.Millisecond) {
		if time.Since(started) > 90*time.Second {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

// memory holds the position of each shard, or zero for a replica.
type memory struct {
	mu         sync.Mutex
	held       map[Object]int
	checkpoint []byte
}

func (m *memory) with(do func()) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	do()
	return nil
}

func (m *memory) position(object Object) (position int, has bool) {
	m.with(func() { position, has = m.held[object] })
	return position, has
}

func (m *memory) List(context.Context) (objects []Object, _ error) {
	m.with(func() { objects = slices.Collect(maps.Keys(m.held)) })
	return objects, nil
}

func (m *memory) Copy(_ context.Context, order CopyOrder) error {
	return m.with(func() { m.held[order.Object] = 0 })
}

func (m *memory) CopyShard(_ context.Context, order CopyOrder, shard Shard) error {
	if len(order.Sources) < shard.DataShards || shard.ParityShards != 1 {
		return fmt.Errorf("cannot rebuild %v from %v", shard, order.Sources)
	}
	order.Advanced()
	return m.with(func() { m.held[order.Object] = shard.Position })
}

func (m *memory) Delete(_ context.Context, object Object) error {
	return m.with(func() { delete(m.held, object) })
}

func (m *memory) LoadCheckpoint(context.Context) (checkpoint []byte, _ error) {
	m.with(func() { checkpoint = m.checkpoint })
	return checkpoint, nil
}

func (m *memory) SaveCheckpoint(_ context.Context, checkpoint []byte) error {
	return m.with(func() { m.checkpoint = checkpoint })
}

func (m *memory) Size(context.Context, Object) (uint64, bool) { return 1000, true }

func (m *memory) Usage(context.Context) (uint64, uint64) { return 1, 50 }

// follower starts a daemon with the nodes a, b and c, and runs the loop of a.
func follower(t *testing.T) (*Client, *Node, *memory) {
	address, _ := startDaemon(t)
	client, disk := connect(t, Config{Servers: []string{address}}), &memory{held: map[Object]int{}}
	must(client.Admin.AddNodes(t.Context(), &pb.AddNodesRequest{Nodes: []*pb.NodeSpec{{Id: "a"}, {Id: "b"}, {Id: "c"}}}))
	node := NewNode(client, "a", disk, NodeOptions{})
	var running sync.WaitGroup
	running.Go(func() { _ = node.Run(t.Context()) })
	t.Cleanup(running.Wait)
	eventually(t, "the node follows", func() bool { return node.Status().Following })
	return client, node, disk
}

func TestADeleteWaitsForAWriteAndThenSeesItsAssignment(t *testing.T) {
	client, node, disk := follower(t)
	ctx, object := t.Context(), Object{Pool: "default", Name: "reused"}
	assign := &pb.AssignCopysetRequest{Object: object.Name}
	must(client.Placement.AssignCopyset(ctx, assign))
	unlock := must(node.Lock(ctx, Object{Name: object.Name}))
	disk.with(func() { disk.held[object] = 0 })
	must(client.Placement.ReleaseObjects(ctx, &pb.ReleaseObjectsRequest{Objects: []string{object.Name}}))
	eventually(t, "the delete is pending", func() bool { return node.Status().Pending == 1 })
	time.Sleep(300 * time.Millisecond)
	must(client.Placement.AssignCopyset(ctx, assign))
	unlock()
	eventually(t, "the size is reported", func() bool {
		found := must(client.Placement.GetPlacement(ctx, &pb.GetPlacementRequest{Object: object.Name}))
		return found.GetPlacement().GetSizeBytes() == 1000
	})
	if _, has := disk.position(object); !has {
		t.Error("the replica was deleted under the writer's lock")
	}
}

func TestAWriteThatItsReleaseOvertookIsDeleted(t *testing.T) {
	client, node, disk := follower(t)
	ctx, object := t.Context(), Object{Pool: "default", Name: "late"}
	must(client.Placement.AssignCopyset(ctx, &pb.AssignCopysetRequest{Object: object.Name}))
	released := must(client.Placement.ReleaseObjects(ctx, &pb.ReleaseObjectsRequest{Objects: []string{object.Name}}))
	eventually(t, "the release is dealt with", func() bool {
		status := node.Status()
		return status.Revision >= released.GetRevision() && status.Pending == 0
	})
	unlock := must(node.Lock(ctx, object))
	disk.with(func() { disk.held[object] = 0 })
	unlock()
	eventually(t, "the late replica is deleted", func() bool { _, has := disk.position(object); return !has })
}

func TestAMissingShardIsRebuiltInItsPosition(t *testing.T) {
	client, _, disk := follower(t)
	ctx := t.Context()
	pool := &pb.PoolSpec{Name: "cold", Erasure: &pb.Erasure{DataShards: 2, ParityShards: 1}}
	must(client.Admin.CreatePool(ctx, &pb.CreatePoolRequest{Pool: pool}))
	stripe := &pb.ImportedObject{Object: "s", Shards: []*pb.Shard{{Position: 0, Node: "b"}, {Position: 2, Node: "c"}}}
	must(client.Admin.ImportPlacements(ctx, &pb.ImportPlacementsRequest{Pool: "cold", Objects: []*pb.ImportedObject{stripe}}))
	eventually(t, "the daemon counts the shard", func() bool {
		found := must(client.Placement.GetPlacement(ctx, &pb.GetPlacementRequest{Pool: "cold", Object: "s"}))
		return found.GetPlacement().GetShards()[1].GetNode() == "a"
	})
	if position, _ := disk.position(Object{Pool: "cold", Name: "s"}); position != 1 {
		t.Errorf("the shard has position %d", position)
	}
	if node := must(client.Admin.GetNode(ctx, &pb.GetNodeRequest{NodeId: "a"})).GetNode(); node.GetCapacityBytes() != 50 {
		t.Errorf("the usage was not reported: %v", node)
	}
}

func TestACallGoesToTheNextDaemonWithItsToken(t *testing.T) {
	const token = "a-secret-of-enough-length"
	auth := filepath.Join(t.TempDir(), "auth.toml")
	if err := os.WriteFile(auth, fmt.Appendf(nil, "[[token]]\nname = 'a'\nrole = 'admin'\nsecret = '%s'", token), 0o600); err != nil {
		t.Fatal(err)
	}
	first, firstDaemon := startDaemon(t, "--auth-file", auth)
	second, _ := startDaemon(t, "--auth-file", auth)
	client := connect(t, Config{Servers: []string{first, second}, Token: token})
	answered := func() string { return must(client.Admin.GetStatus(t.Context(), &pb.GetStatusRequest{})).GetLeader() }
	if leader := answered(); leader != "http://"+first {
		t.Errorf("%s answered first", leader)
	}
	_, _ = firstDaemon.Process.Kill(), firstDaemon.Wait()
	if leader := answered(); leader != "http://"+second {
		t.Errorf("%s answered second", leader)
	}

	_, err := connect(t, Config{Servers: []string{second}}).Admin.GetStatus(t.Context(), &pb.GetStatusRequest{})
	if Reason(err) != "NO_CREDENTIALS" {
		t.Errorf("without a token: %v", err)
	}
	hasty := connect(t, Config{Servers: []string{first}, RetryFor: time.Millisecond})
	if _, err := hasty.Admin.GetStatus(t.Context(), &pb.GetStatusRequest{}); status.Code(err) != codes.Unavailable {
		t.Errorf("with no daemon: %v", err)
	}
}
