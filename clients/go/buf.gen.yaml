# How `go generate` makes the package copysetv1.
version: v2
inputs:
  - directory: ../..
    paths: [../../proto/copyset/v1]
plugins:
  - local: [go, run, google.golang.org/protobuf/cmd/protoc-gen-go]
    out: .
    opt: &packages
      - module=copyset.io/clients/go
      - Mcopyset/v1/admin.proto=copyset.io/clients/go/copysetv1;copysetv1
      - Mcopyset/v1/placement.proto=copyset.io/clients/go/copysetv1;copysetv1
      - Mcopyset/v1/sizes.proto=copyset.io/clients/go/copysetv1;copysetv1
      - Mcopyset/v1/types.proto=copyset.io/clients/go/copysetv1;copysetv1
  - local: [go, run, google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2]
    out: .
    opt: *packages
