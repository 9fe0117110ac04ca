//! The services behind the port.

use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tonic::{codec::CompressionEncoding::Gzip, service::Routes};
use tonic_health::{ServingStatus, server::HealthReporter};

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
const SMALL_REQUEST_BYTES: usize = 4 << 10;
/// The empty name stands for the whole daemon.
const SERVICE_NAMES: [&str; 4] =
    ["", placement_service_server::SERVICE_NAME, size_service_server::SERVICE_NAME, admin_service_server::SERVICE_NAME];

/// The generated servers have these methods in common, and no trait for them.
macro_rules! configured {
    ($server:expr, $limit:expr) => {
        $server.max_decoding_message_size($limit).accept_compressed(Gzip).send_compressed(Gzip)
    };
}

/// `closing` is cancelled once the daemon stops and the health service says so.
pub fn routes(front: &Front, supervisor: &Supervisor, closing: CancellationToken) -> anyhow::Result<Routes> {
    let (reporter, health) = tonic_health::server::health_reporter();
    supervisor.spawn("reporting health", report_health(front.clone(), reporter, supervisor.stop.clone(), closing));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(proto::DESCRIPTOR)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let routes = Routes::new(configured!(PlacementServiceServer::new(front.clone()), MAX_REQUEST_BYTES))
        .add_service(configured!(AdminServiceServer::new(front.clone()), MAX_REQUEST_BYTES))
        .add_service(configured!(SizeServiceServer::new(front.clone()), MAX_REQUEST_BYTES))
        .add_service(configured!(health, SMALL_REQUEST_BYTES))
        .add_service(configured!(reflection().build_v1()?, SMALL_REQUEST_BYTES))
        .add_service(configured!(reflection().build_v1alpha()?, SMALL_REQUEST_BYTES));
    Ok(routes.prepare())
}

async fn report_health(front: Front, health: HealthReporter, stop: CancellationToken, closing: CancellationToken) {
    let _close_at_the_end = closing.drop_guard();
    let mut reported = None;
    loop {
        let is_stopping = stop.is_cancelled();
        let is_serving = !is_stopping && front.readiness().is_ok();
        let status = if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        if reported.replace(status) != Some(status) {
            for service in SERVICE_NAMES {
                health.set_service_status(service, status).await;
            }
        }
        if is_stopping {
            return;
        }
        stop.run_until_cancelled(tokio::time::sleep(HEALTH_EVERY)).await;
    }
}
