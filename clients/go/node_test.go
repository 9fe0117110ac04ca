package copyset

// What the conformance suite cannot reach from outside: writes, shards, sizes, generations, digests, tokens and failover
// between daemons.

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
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

// memory is a storage without generations. It holds the position of each shard, or zero for a replica.
type memory struct {
	mu         sync.Mutex
	held       map[Object]int
	checkpoint []byte
	listings   int
	copyError  error
}

func newMemory() *memory {
	return &memory{held: map[Object]int{}}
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
	m.with(func() {
		m.listings++
		objects = slices.Collect(maps.Keys(m.held))
	})
	return objects, nil
}

func (m *memory) Copy(_ context.Context, order CopyOrder) error {
	if m.copyError != nil {
		return m.copyError
	}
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

// generational is a storage that also keeps generations, and the positions of the shards in the pool "cold".
type generational struct {
	*memory
	generations map[Object]uint64
}

func newGenerational() generational {
	return generational{memory: newMemory(), generations: map[Object]uint64{}}
}

func (g generational) put(object Object, generation uint64, position int) error {
	return g.with(func() {
		g.held[object] = position
		g.generations[object] = generation
	})
}

func (g generational) Copy(_ context.Context, order CopyOrder) error {
	return g.put(order.Object, order.Generation, 0)
}

func (g generational) ListReplicas(context.Context) (replicas []Replica, _ error) {
	g.with(func() {
		g.listings++
		for object, position := range g.held {
			replicas = append(replicas, Replica{object, g.generations[object], position, object.Pool == "cold"})
		}
	})
	return replicas, nil
}

// startCluster starts a daemon with the nodes a, b and c.
func startCluster(t *testing.T) *Client {
	address, _ := startDaemon(t)
	client := connect(t, Config{Servers: []string{address}})
	must(client.Admin.AddNodes(t.Context(), &pb.AddNodesRequest{Nodes: []*pb.NodeSpec{{Id: "a"}, {Id: "b"}, {Id: "c"}}}))
	return client
}

// run runs the loop of a, and returns once it follows the daemon and has taken an inventory.
func run(t *testing.T, client *Client, disk Storage, options NodeOptions) (node *Node, stop func()) {
	node = NewNode(client, "a", disk, options)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = node.Run(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	eventually(t, "the node follows", func() bool { return node.Status().Following })
	if err := node.inventory.untilNoneOwed(ctx); err != nil {
		t.Fatal(err)
	}
	return node, stop
}

func follower(t *testing.T) (*Client, *Node, *memory) {
	client := startCluster(t)
	disk := newMemory()
	node, _ := run(t, client, disk, NodeOptions{})
	return client, node, disk
}

// write assigns an object, stores the part of it that belongs on a, and commits it.
func write(t *testing.T, client *Client, disk generational, object Object) (generation uint64) {
	assign := &pb.AssignCopysetRequest{Pool: object.Pool, Object: object.Name, Provisional: true}
	placement := must(client.Placement.AssignCopyset(t.Context(), assign)).GetPlacement()
	position := slices.IndexFunc(placement.GetShards(), func(shard *pb.Shard) bool { return shard.GetNode() == "a" })
	disk.put(object, placement.GetGeneration(), max(position, 0))
	commit := &pb.CommitObjectsRequest{Pool: object.Pool, Generations: map[string]uint64{object.Name: placement.GetGeneration()}}
	must(client.Placement.CommitObjects(t.Context(), commit))
	return placement.GetGeneration()
}

func TestTheDigestIsTheDaemons(t *testing.T) {
	for _, keepsGenerations := range []bool{true, false} {
		t.Run(fmt.Sprint("generations=", keepsGenerations), func(t *testing.T) {
			client := startCluster(t)
			disk := newGenerational()
			var storage Storage = disk.memory
			if keepsGenerations {
				storage = disk
			}
			node, stop := run(t, client, storage, NodeOptions{})
			stop()
			pool := &pb.PoolSpec{Name: "cold", Erasure: &pb.Erasure{DataShards: 2, ParityShards: 1}}
			must(client.Admin.CreatePool(t.Context(), &pb.CreatePoolRequest{Pool: pool}))
			for number := range 12 {
				// XXH64 treats inputs of 32 bytes or more differently.
				name := "é" + strings.Repeat("x", 5*number)
				write(t, client, disk, Object{Pool: "default", Name: name})
				write(t, client, disk, Object{Pool: "cold", Name: name})
			}
			if slices.Max(slices.Collect(maps.Values(disk.held))) == 0 {
				t.Fatal("every shard here has position 0, so positions are not tested")
			}
			listingsOfAnInventory := func() int {
				disk.listings = 0
				if err := node.takeInventory(t.Context(), false); err != nil {
					t.Fatal(err)
				}
				return disk.listings
			}
			if listings := listingsOfAnInventory(); listings != 1 {
				t.Errorf("%d listings though nothing differs", listings)
			}
			delete(disk.held, Object{Pool: "default", Name: "é"})
			if listings := listingsOfAnInventory(); listings != 2 {
				t.Errorf("%d listings though a replica is missing", listings)
			}
		})
	}
}

func TestWhatIsLeftOfAnEarlierObjectIsReplaced(t *testing.T) {
	client := startCluster(t)
	disk := newGenerational()
	object := Object{Pool: "default", Name: "reused"}
	_, stop := run(t, client, disk, NodeOptions{})
	stop()
	earlier := write(t, client, disk, object)
	must(client.Placement.ReleaseObjects(t.Context(), &pb.ReleaseObjectsRequest{Objects: []string{object.Name}}))
	later := write(t, client, disk, object)
	disk.put(object, earlier, 0)
	run(t, client, disk, NodeOptions{})
	eventually(t, "the later generation is copied", func() (isSo bool) {
		disk.with(func() { isSo = disk.generations[object] == later })
		return isSo
	})
}

func TestUnknownReplicasAreKeptUnlessTheyAreToBeDeleted(t *testing.T) {
	client := startCluster(t)
	disk := newMemory()
	for number := range findingsAtOnce + 1 {
		disk.held[Object{Pool: "default", Name: fmt.Sprint(number)}] = 0
	}
	disk.held[Object{Pool: "default", Name: "not UTF-8: \xff"}] = 0
	all := len(disk.held)
	node, stop := run(t, client, disk, NodeOptions{})
	stop()
	if status := node.Status(); status.UnknownReplicas != all || status.Pending != 0 || len(disk.held) != all {
		t.Fatalf("%d of %d are left, with the status %+v", len(disk.held), all, status)
	}
	run(t, client, disk, NodeOptions{DeleteUnknownReplicas: true})
	eventually(t, "all are deleted", func() bool { return len(must(disk.List(t.Context()))) == 0 })
}

func TestADamagedReplicaIsNotListedUntilItIsWrittenAgain(t *testing.T) {
	disk := newMemory()
	disk.held[Object{Pool: "default", Name: "rotten"}] = 0
	node := NewNode(startCluster(t), "a", disk, NodeOptions{})
	if err := node.ReportLost(t.Context(), Object{Name: "rotten"}); err != nil {
		t.Fatal(err)
	}
	if here := must(node.list(t.Context())); len(here.replicas) != 0 {
		t.Errorf("after the report: %v", here)
	}
	must(node.Lock(t.Context(), Object{Name: "rotten"}))()
	if here := must(node.list(t.Context())); len(here.replicas) != 1 {
		t.Errorf("after the write: %v", here)
	}
}

func TestRunFailsOnAnotherNodesDisk(t *testing.T) {
	client := startCluster(t)
	disk := newMemory()
	node, stop := run(t, client, disk, NodeOptions{})
	stop()
	// The first is refused by the node itself. The second does not say whose it is, and is refused by the daemon.
	checkpoints := map[string]checkpoint{"": node.currentCheckpoint(), "WRONG_DISK": {StorageID: node.heard().StorageID}}
	for reason, saved := range checkpoints {
		disk.checkpoint = must(json.Marshal(saved))
		err := NewNode(client, "b", disk, NodeOptions{}).Run(t.Context())
		if !errors.Is(err, ErrWrongDisk) || Reason(err) != reason || !strings.Contains(err.Error(), `node "a"`) {
			t.Errorf("with %+v: %v", saved, err)
		}
	}
}

func TestAnEarlierReleasesCheckpointOpensAndIsGuarded(t *testing.T) {
	client := startCluster(t)
	clusterID := must(client.Admin.GetStatus(t.Context(), &pb.GetStatusRequest{})).GetClusterId()
	const storageID = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	old := fmt.Appendf(nil, `{"storage_id":%q,"cluster_id":%q,"revision":1,"accounted_for":true}`, storageID, clusterID)
	disk := newMemory()
	disk.checkpoint = old
	run(t, client, disk, NodeOptions{})
	var saved map[string]any
	eventually(t, "the checkpoint has a timeline", func() bool {
		err := json.Unmarshal(must(disk.LoadCheckpoint(t.Context())), &saved)
		return err == nil && saved["timeline"] != nil && saved["timeline"] != 0.0
	})
	if saved["storage_id"] != storageID || saved["node_id"] != "a" || saved["adopting"] != false || saved["seen_revision"] == nil {
		t.Errorf("it became %v", saved)
	}

	clone := newMemory()
	clone.checkpoint = old
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	if err := NewNode(client, "b", clone, NodeOptions{}).Run(ctx); !errors.Is(err, ErrWrongDisk) {
		t.Errorf("under another id: %v", err)
	}
}

// reportSpy passes on the first report of a move.
type reportSpy struct {
	pb.PlacementServiceClient
	first chan *pb.MoveReport
}

func (s reportSpy) ReportMoves(
	ctx context.Context, request *pb.ReportMovesRequest, options ...grpc.CallOption,
) (*pb.ReportMovesResponse, error) {
	select {
	case s.first <- request.GetReports()[0]:
	default:
	}
	return s.PlacementServiceClient.ReportMoves(ctx, request, options...)
}

func TestAMissingSourceIsReportedAsThat(t *testing.T) {
	client := startCluster(t)
	spy := reportSpy{PlacementServiceClient: client.Placement, first: make(chan *pb.MoveReport, 1)}
	client.Placement = spy
	disk := newMemory()
	disk.copyError = fmt.Errorf("asked b and c: %w", ErrSourceMissing)
	run(t, client, disk, NodeOptions{})
	objects := []*pb.ImportedObject{{Object: "gone", Nodes: []string{"b", "c"}}}
	must(client.Admin.ImportPlacements(t.Context(), &pb.ImportPlacementsRequest{Objects: objects}))
	eventually(t, "the copy is reported", func() bool { return len(spy.first) > 0 })
	if report := <-spy.first; !report.GetSourceMissing() || report.GetError() != disk.copyError.Error() {
		t.Errorf("the report is %v", report)
	}
}

func TestAHolderThatIsBehindIsNoSource(t *testing.T) {
	placement := &pb.Placement{Nodes: []string{"b", "c", "d"}, Sources: []string{"d"}, Behind: []string{"c"}}
	if sources := sourcesFor("a", &pb.GetPlacementResponse{Placement: placement}); !slices.Equal(sources, []Source{{Node: "d"}, {Node: "b"}}) {
		t.Errorf("the sources are %v", sources)
	}
}

func TestATargetTriesItsOwnSourcesFirst(t *testing.T) {
	placement := &pb.Placement{
		Nodes:         []string{"b", "c", "d"},
		Sources:       []string{"d"},
		TargetSources: []*pb.TargetSources{{Node: "e", Sources: []string{"b"}}, {Node: "a", Sources: []string{"c"}}},
	}
	sources := sourcesFor("a", &pb.GetPlacementResponse{Placement: placement})
	if !slices.Equal(sources, []Source{{Node: "c"}, {Node: "d"}, {Node: "b"}}) {
		t.Errorf("the sources are %v", sources)
	}
}

func TestASecondMachineUnderOneIDStandsAsideUntilTheFirstStops(t *testing.T) {
	address, _ := startDaemon(t, "--down-after", "4s")
	client := connect(t, Config{Servers: []string{address}})
	must(client.Admin.AddNodes(t.Context(), &pb.AddNodesRequest{Nodes: []*pb.NodeSpec{{Id: "a"}, {Id: "b"}, {Id: "c"}}}))
	firstDisk, secondDisk := newMemory(), newMemory()
	_, stopFirst := run(t, client, firstDisk, NodeOptions{})
	second, _ := run(t, client, secondDisk, NodeOptions{})
	eventually(t, "the second is turned away", func() bool { return Reason(second.Status().Err) == "DUPLICATE_NODE" })

	object := Object{Pool: "default", Name: "wanted"}
	has := func(disk *memory) bool {
		_, has := disk.position(object)
		return has
	}
	objects := []*pb.ImportedObject{{Object: object.Name, Nodes: []string{"b", "c"}}}
	must(client.Admin.ImportPlacements(t.Context(), &pb.ImportPlacementsRequest{Objects: objects}))
	eventually(t, "the first has copied", func() bool { return has(firstDisk) })
	if status := second.Status(); status.Following || status.Pending > 0 || has(secondDisk) {
		t.Errorf("the second works on: %+v", status)
	}
	stopFirst()
	eventually(t, "the second has taken over", func() bool { return second.Status().Following && has(secondDisk) })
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
