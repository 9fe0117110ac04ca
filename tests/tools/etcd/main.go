// Command etcd is etcd's own server and grpc-proxy, for the tests of versions that Debian lacks.
//
// go.mod selects the newest version, and "go build -modfile v3.6.mod" the one before.
package main

import (
	"os"

	"go.etcd.io/etcd/server/v3/etcdmain"
)

func main() {
	etcdmain.Main(os.Args)
}
