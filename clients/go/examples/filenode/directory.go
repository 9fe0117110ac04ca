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

// directory is a [copyset.Storage]. Each replica's file is a line of JSON with its name, and then the data.
type directory string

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

func (d directory) List(context.Context) (objects []copyset.Object, err error) {
	entries, err := os.ReadDir(d.path("replicas"))
	for _, entry := range entries {
		// A file that cannot be read is passed over, and so is never deleted.
		if file, err := os.Open(d.path("replicas", entry.Name())); err == nil {
			var object copyset.Object
			if json.NewDecoder(file).Decode(&object) == nil {
				objects = append(objects, object)
			}
			file.Close()
		}
	}
	return objects, err
}

func (d directory) Copy(ctx context.Context, order copyset.CopyOrder) error {
	err := errors.New("the object has no source")
	for _, source := range order.Sources {
		if err = d.fetch(ctx, source.Address, order.Object); err == nil {
			break
		}
	}
	return err
}

func (d directory) fetch(ctx context.Context, address string, object copyset.Object) error {
	location := fmt.Sprintf("http://%s/replicas/%s/%s", address, url.PathEscape(object.Pool), url.PathEscape(object.Name))
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, location, nil)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answers %s", address, response.Status)
	}
	header, err := json.Marshal(object)
	if err != nil {
		return err
	}
	return d.replace(d.fileOf(object), io.MultiReader(bytes.NewReader(append(header, '\n')), response.Body))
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
