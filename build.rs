//! Compiles the protobuf files with protox, so that no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);

    let api =
        protox::compile(["copyset/v1/admin.proto", "copyset/v1/placement.proto", "copyset/v1/sizes.proto"], ["proto"])?;
    fs::write(out.join("api.binpb"), api.encode_to_vec())?;
    let mut named = tonic_prost_build::Config::new();
    named.enable_type_names();
    tonic_prost_build::configure().btree_map(".").compile_fds_with_config(api, named)?;

    // Generated apart from the API, which they import, so that they stay private.
    let private = out.join("private");
    fs::create_dir_all(&private)?;
    let files = ["copyset/store/v1/events.proto", "copyset/store/v1/record.proto", "etcd/etcd.proto"];
    tonic_prost_build::configure()
        .out_dir(private)
        .build_server(false)
        .boxed("Event.kind.node_set")
        .boxed("Event.kind.pool_set")
        .boxed("Event.kind.cluster_set")
        .boxed("Event.kind.audited")
        .boxed("Event.kind.sizes_set")
        .boxed("Event.kind.domains_set")
        .boxed("ObjectAdded.whereabouts")
        .boxed("ObjectChanged.whereabouts")
        .extern_path(".copyset.v1", "crate::proto")
        .compile_fds(protox::compile(files, ["proto"])?)?;
    Ok(())
}
