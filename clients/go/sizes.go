package copyset

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "copyset.io/clients/go/copysetv1"
)

const (
	// sizeInterval is the time whose writes are reported together.
	sizeInterval = time.Second
	// sizeBatch objects stay well under the limit on a message, with the longest names.
	sizeBatch = 2000
)

func (n *Node) reportSizesSoon(objects ...Object) {
	if _, knowsSizes := n.storage.(Sizer); !knowsSizes {
		return
	}
	n.locked(func() {
		for _, object := range objects {
			n.unreportedSizes[object] = true
		}
	})
}

func (n *Node) reportSizes(ctx context.Context) {
	sizer, knowsSizes := n.storage.(Sizer)
	for knowsSizes && sleep(ctx, sizeInterval) {
		byPool := map[string][]Object{}
		n.locked(func() {
			// A daemon that the node does not follow may be of another cluster.
			if !n.status.Following {
				return
			}
			for object := range n.unreportedSizes {
				byPool[object.Pool] = append(byPool[object.Pool], object)
			}
			clear(n.unreportedSizes)
		})
		for pool, objects := range byPool {
			for batch := range slices.Chunk(objects, sizeBatch) {
				n.reportBatch(ctx, sizer, pool, batch)
			}
		}
	}
}

func (n *Node) reportBatch(ctx context.Context, sizer Sizer, pool string, objects []Object) {
	request := &pb.UpdateSizesRequest{Pool: pool, PerNode: true}
	for _, object := range objects {
		if isBeingWritten := n.locks.isHeld(object); isBeingWritten {
			n.reportSizesSoon(object)
			continue
		}
		if bytes, known := sizer.Size(ctx, object); known {
			request.Objects = append(request.Objects, &pb.ObjectSize{Object: object.Name, SizeBytes: bytes})
		}
	}
	if len(request.Objects) == 0 {
		return
	}
	switch _, err := n.client.Sizes.UpdateSizes(ctx, request); status.Code(err) {
	// A daemon that predates sizes, or has no such pool, would refuse them again.
	case codes.OK, codes.Unimplemented, codes.NotFound, codes.InvalidArgument:
	default:
		n.log.Debug("cannot report sizes", "error", err)
		n.reportSizesSoon(objects...)
	}
}
