//! `copyset` is a placement control plane: a storage system asks it where each
//! object's replicas belong, and it keeps the answer good while nodes join,
//! drain and die.
//!
//! A storage node needs [`client`]. The messages and raw gRPC stubs are in [`proto`].

mod agent;
mod balance;
mod cli;
pub mod client;
mod cluster;
mod drive;
mod formats;
#[cfg(test)]
mod fuzz;
mod layout;
mod model;
mod net;
mod operator;
mod paged;
pub mod proto;
mod risk;
mod server;
mod shared;
mod sorted_set;
mod store;
mod stored;
mod study;

#[doc(hidden)]
pub use cli::main;
