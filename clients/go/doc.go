// Package copyset connects a storage system to the copyset daemon.
//
// A writer calls [Client.Placement] to learn where an object belongs. Each storage server implements [Storage] and runs
// a [Node], which watches for the copies and deletes that are asked of it and carries them out safely:
//
//	client, err := copyset.NewClient(copyset.Config{Servers: []string{"copyset-0:7450", "copyset-1:7450"}})
//	if err != nil {
//		return err
//	}
//	defer client.Close()
//	node := copyset.NewNode(client, "n1", disk, copyset.NodeOptions{})
//	return node.Run(ctx)
//
// The messages and the raw stubs are in the package copysetv1.
package copyset

//go:generate buf generate
