//! The services behind the port.

use std::{
    convert::Infallible,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::Either;
use http::{Request, Response};
use tonic::{body::Body, service::Routes};
use tonic_health::{ServingStatus, server::HealthReporter};
use tower::Service;

use crate::{
    proto::{
        self,
        admin_service_server::{self, AdminServiceServer},
        placement_service_server::{self, PlacementServiceServer},
        size_service_server::{self, SizeServiceServer},
    },
    server::{Front, limits::MAX_REQUEST_BYTES, tasks::Supervisor},
};

const HEALTH_EVERY: Duration = Duration::from_millis(250);
const REFLECTION_REQUEST_BYTES: usize = 4 << 10;

type Placement = PlacementServiceServer<Front>;

/// Always ready. The busy service is reached without the router, which allocates for each call.
#[derive(Clone)]
pub struct Services {
    placement: Placement,
    others: Routes,
}

impl Services {
    pub fn new(front: &Front, supervisor: &Supervisor) -> anyhow::Result<Self> {
        let (reporter, health) = tonic_health::server::health_reporter();
        supervisor.spawn_until_stopped("reporting health", report_health(front.clone(), reporter));
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(proto::DESCRIPTOR)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let others = Routes::new(AdminServiceServer::new(front.clone()).max_decoding_message_size(MAX_REQUEST_BYTES))
            .add_service(SizeServiceServer::new(front.clone()).max_decoding_message_size(MAX_REQUEST_BYTES))
            .add_service(health)
            .add_service(reflection().build_v1()?.max_decoding_message_size(REFLECTION_REQUEST_BYTES))
            .add_service(reflection().build_v1alpha()?.max_decoding_message_size(REFLECTION_REQUEST_BYTES));
        let placement = Placement::new(front.clone()).max_decoding_message_size(MAX_REQUEST_BYTES);
        Ok(Self { placement, others: others.prepare() })
    }
}

impl Service<Request<Body>> for Services {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Either<<Placement as Service<Request<Body>>>::Future, <Routes as Service<Request<Body>>>::Future>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        match request.uri().path().trim_start_matches('/').starts_with(placement_service_server::SERVICE_NAME) {
            true => Either::Left(self.placement.call(request)),
            false => Either::Right(self.others.call(request)),
        }
    }
}

async fn report_health(front: Front, health: HealthReporter) {
    let mut reported = None;
    loop {
        let status = if front.readiness().is_ok() { ServingStatus::Serving } else { ServingStatus::NotServing };
        if reported.replace(status) != Some(status) {
            for service in [
                "",
                placement_service_server::SERVICE_NAME,
                size_service_server::SERVICE_NAME,
                admin_service_server::SERVICE_NAME,
            ] {
                health.set_service_status(service, status).await;
            }
        }
        tokio::time::sleep(HEALTH_EVERY).await;
    }
}
