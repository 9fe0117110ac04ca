//! The part of etcd's API that the store calls.

use prost::Message;

include!(concat!(env!("OUT_DIR"), "/private/etcdserverpb.rs"));

/// A request, and the method that takes it.
pub trait Call: Message + Clone + 'static {
    const PATH: &str;
    type Response: Message + Default + 'static;
}

macro_rules! calls {
    ($($request:ty => $path:literal => $response:ty,)*) => {$(
        impl Call for $request {
            const PATH: &str = concat!("/etcdserverpb.", $path);
            type Response = $response;
        }
    )*};
}

calls! {
    RangeRequest => "KV/Range" => RangeResponse,
    TxnRequest => "KV/Txn" => TxnResponse,
    CompactionRequest => "KV/Compact" => (),
    LeaseGrantRequest => "Lease/LeaseGrant" => Lease,
    LeaseRevokeRequest => "Lease/LeaseRevoke" => (),
    LeaseKeepAliveRequest => "Lease/LeaseKeepAlive" => Lease,
    AuthenticateRequest => "Auth/Authenticate" => AuthenticateResponse,
}

impl RequestOp {
    pub fn get(key: Vec<u8>) -> Self {
        Self { request: Some(request_op::Request::Range(RangeRequest { key, ..Default::default() })) }
    }

    pub fn put(key: Vec<u8>, value: Vec<u8>, lease: i64) -> Self {
        Self { request: Some(request_op::Request::Put(PutRequest { key, value, lease })) }
    }

    pub fn delete(key: Vec<u8>, range_end: Vec<u8>) -> Self {
        Self { request: Some(request_op::Request::DeleteRange(DeleteRangeRequest { key, range_end })) }
    }
}

impl Compare {
    pub fn created_at(key: Vec<u8>, revision: i64) -> Self {
        Self {
            target: compare::Target::Create.into(),
            key,
            expected: Some(compare::Expected::CreateRevision(revision)),
        }
    }

    pub fn has_version(key: Vec<u8>, version: i64) -> Self {
        Self { target: compare::Target::Version.into(), key, expected: Some(compare::Expected::Version(version)) }
    }
}

impl TxnResponse {
    /// What the read at this position of the transaction found.
    pub fn found(&self, position: usize) -> Option<&KeyValue> {
        self.responses.get(position)?.range.as_ref()?.kvs.first()
    }
}
