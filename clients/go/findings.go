package copyset

import (
	"github.com/cespare/xxhash/v2"

	pb "copyset.io/clients/go/copysetv1"
)

// digestOf sums up a listing as [pb.StartInventoryRequest] defines it.
func digestOf(replicas []Replica) (digest uint64) {
	for _, replica := range replicas {
		term := xxhash.Sum64String(replica.Object.Pool + "\x00" + replica.Object.Name)
		if replica.Generation != 0 {
			factor := 64*replica.Generation + 1
			if replica.HasPosition {
				factor += 2 * uint64(replica.Position)
			}
			term *= factor
		}
		digest += term
	}
	return digest
}

// A record is a replica that the daemon expects here.
type record struct {
	replica *pb.StoredReplica
	// isClaimed says that the daemon has only someone else's word for it.
	isClaimed bool
}

// covers reports whether the daemon has nothing to learn from this replica.
func (r record) covers(replica Replica) bool {
	sameGeneration := replica.Generation == 0 || replica.Generation == r.replica.GetGeneration()
	samePosition := !replica.HasPosition || r.replica.Position == nil || replica.Position == int(r.replica.GetPosition())
	return !r.isClaimed && sameGeneration && samePosition
}

// A finding is a difference between the disk and the daemon's records.
type finding struct {
	replica   *pb.StoredReplica
	isMissing bool
}

// compare uses up the records. What was found comes first, so that an object which has moved is not taken for lost in
// between.
func compare(records map[Object]record, replicas []Replica) (findings []finding) {
	for _, replica := range replicas {
		expected, isExpected := records[replica.Object]
		delete(records, replica.Object)
		if isExpected && expected.covers(replica) {
			continue
		}
		found := &pb.StoredReplica{Pool: replica.Object.Pool, Object: replica.Object.Name, Generation: replica.Generation}
		if replica.HasPosition {
			position := uint32(replica.Position)
			found.Position = &position
		}
		findings = append(findings, finding{replica: found})
	}
	for _, expected := range records {
		findings = append(findings, finding{replica: expected.replica, isMissing: true})
	}
	return findings
}
