//! Every RPC that the daemon serves: who may call it, and how its calls have gone.

use std::{sync::Arc, time::Duration};

use prometheus_client::metrics::{counter::Counter, histogram::Histogram};
use prost_reflect::{DescriptorPool, MessageDescriptor, MethodDescriptor};
use rustc_hash::FxHashMap;
use tonic::Code;

use crate::{proto, server::auth::Access};

/// The upper ends of the latency buckets, in seconds.
const LATENCY_BOUNDS: [f64; 12] = [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0];

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Unary,
    /// A stream that the watch hub counts, once it is open.
    Watch,
    /// Any other stream of answers to one request.
    ServerStream,
    Bidirectional,
}

pub struct Method {
    /// Such as `AssignCopyset`, or for gRPC's own services the full name.
    pub name: String,
    /// False for gRPC's own services, health and reflection.
    pub is_ours: bool,
    pub access: Access,
    pub shape: Shape,
    pub request: MessageDescriptor,
    /// Calls by their status code.
    pub outcomes: [Counter; 17],
    pub latencies: Histogram,
}

impl Method {
    fn new(descriptor: &MethodDescriptor) -> Self {
        let ours = descriptor.full_name().starts_with("copyset.");
        let shape = match (descriptor.is_client_streaming(), descriptor.is_server_streaming()) {
            (true, _) => Shape::Bidirectional,
            (false, true) if ours && descriptor.name() == "Watch" => Shape::Watch,
            (false, true) => Shape::ServerStream,
            (false, false) => Shape::Unary,
        };
        Self {
            name: if ours { descriptor.name() } else { descriptor.full_name() }.to_owned(),
            is_ours: ours,
            access: Access::to_rpc(descriptor.parent_service().full_name(), descriptor.name()),
            shape,
            request: descriptor.input(),
            outcomes: Default::default(),
            latencies: Histogram::new(LATENCY_BOUNDS),
        }
    }

    pub fn record(&self, code: Code, took: Duration) {
        self.outcomes[code as usize].inc();
        self.latencies.observe(took.as_secs_f64());
    }
}

/// By path. A path that is not here reaches no service.
pub struct Methods(FxHashMap<String, Arc<Method>>);

impl Methods {
    pub fn new() -> anyhow::Result<Self> {
        let mut methods = FxHashMap::default();
        for encoded in [
            proto::DESCRIPTOR,
            tonic_health::pb::FILE_DESCRIPTOR_SET,
            tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
            tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
        ] {
            for service in DescriptorPool::decode(encoded)?.services() {
                let path = |method: &MethodDescriptor| format!("/{}/{}", service.full_name(), method.name());
                methods.extend(service.methods().map(|method| (path(&method), Method::new(&method).into())));
            }
        }
        Ok(Self(methods))
    }

    pub fn at(&self, path: &str) -> Option<&Arc<Method>> {
        self.0.get(path)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Method>> {
        self.0.values()
    }
}
