// Command filenode is a storage node that keeps each replica in a file, and copies from peers such as `copyset agent`.
//
// It shows a whole [copyset.Storage], and is what the conformance suite runs. It takes no writes and serves nothing.
//
//	COPYSET_SERVER=127.0.0.1:7450 COPYSET_ID=n1 COPYSET_DIR=data/n1 go run ./examples/filenode
package main

import (
	"context"
	"errors"
	"log"
	"os"
	"os/signal"
	"strings"
	"syscall"

	copyset "copyset.io/clients/go"
)

func main() {
	if err := run(); !errors.Is(err, context.Canceled) {
		log.Fatal(err)
	}
}

func run() error {
	servers, id, dir := os.Getenv("COPYSET_SERVER"), os.Getenv("COPYSET_ID"), os.Getenv("COPYSET_DIR")
	if servers == "" || id == "" || dir == "" {
		return errors.New("set COPYSET_SERVER, COPYSET_ID and COPYSET_DIR")
	}
	client, err := copyset.NewClient(copyset.Config{Servers: strings.Split(servers, ","), Token: os.Getenv("COPYSET_TOKEN")})
	if err != nil {
		return err
	}
	defer client.Close()
	storage, err := openDirectory(dir)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return copyset.NewNode(client, id, storage, copyset.NodeOptions{}).Run(ctx)
}
