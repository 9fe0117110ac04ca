package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"

	copyset "copyset.io/clients/go"
)

// directory is a [copyset.Storage] that keeps generations. Each replica's file is a header line, and then the data.
type directory string

// header is stored as JSON.
type header struct {
	copyset.Object
	Generation uint64
}

func openDirectory(root string) (directory, error) {
	d := directory(root)
	// It holds the writes that a crash cut short.
	cleared := os.RemoveAll(d.path("partial"))
	return d, errors.Join(cleared, os.MkdirAll(d.path("partial"), 0o700), os.MkdirAll(d.path("replicas"), 0o700))
}

func (d directory) path(names ...string) string {
	return filepath.Join(string(d), filepath.Join(names...))
}

// fileOf is named by a hash, since names can be long and hold any character.
func (d directory) fileOf(object copyset.Object) string {
	return d.path("replicas", fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q%q", object.Pool, object.Name))))
}

func (d directory) List(ctx context.Context) (objects []copyset.Object, _ error) {
	replicas, err := d.ListReplicas(ctx)
	for _, replica := range replicas {
		objects = append(objects, replica.Object)
	}
	return objects, err
}

func (d directory) ListReplicas(context.Context) (replicas []copyset.Replica, _ error) {
	entries, err := os.ReadDir(d.path("replicas"))
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		file, err := os.Open(d.path("replicas", entry.Name()))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		// A file whose header is damaged is left out, and so is rebuilt.
		var stored header
		if json.NewDecoder(file).Decode(&stored) == nil {
			replicas = append(replicas, copyset.Replica{Object: stored.Object, Generation: stored.Generation})
		}
		file.Close()
	}
	return replicas, nil
}

// Copy says that the object is missing only if no source has failed in another way.
func (d directory) Copy(ctx context.Context, order copyset.CopyOrder) error {
	failure := copyset.ErrSourceMissing
	for _, source := range order.Sources {
		err := d.fetch(ctx, source.Address, order.Object, order.Generation)
		if err == nil {
			return nil
		}
		if !errors.Is(err, copyset.ErrSourceMissing) {
			failure = err
		}
	}
	return failure
}

func (d directory) fetch(ctx context.Context, address string, object copyset.Object, generation uint64) error {
	location := fmt.Sprintf("http://%s/replicas/%s/%s", address, url.PathEscape(object.Pool), url.PathEscape(object.Name))
	if generation != 0 {
		location += fmt.Sprintf("?generation=%d", generation)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, location, nil)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotFound {
		return copyset.ErrSourceMissing
	}
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answers %s", address, response.Status)
	}
	line, err := json.Marshal(header{Object: object, Generation: generation})
	if err != nil {
		return err
	}
	return d.replace(d.fileOf(object), io.MultiReader(bytes.NewReader(append(line, '\n')), response.Body))
}

func (d directory) Delete(_ context.Context, object copyset.Object) error {
	return unlessMissing(os.Remove(d.fileOf(object)))
}

func (d directory) LoadCheckpoint(context.Context) ([]byte, error) {
	checkpoint, err := os.ReadFile(d.path("checkpoint"))
	return checkpoint, unlessMissing(err)
}

func (d directory) SaveCheckpoint(_ context.Context, checkpoint []byte) error {
	return d.replace(d.path("checkpoint"), bytes.NewReader(checkpoint))
}

// replace puts a file in place whole and durably, or not at all.
func (d directory) replace(path string, content io.Reader) error {
	file, err := os.CreateTemp(d.path("partial"), "")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = io.Copy(file, content)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err = os.Rename(file.Name(), path); err != nil {
		return err
	}
	parent, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
