//! Tests through the built binary, real gRPC and real stores.

mod api;
mod availability;
mod backup;
mod cli;
mod client;
mod combo;
mod demo;
mod durability;
mod failover;
mod fleet;
mod http;
mod inventory;
mod layers;
mod liveness;
mod min_cost;
mod operator;
mod plan;
mod python;
mod risk;
mod safety;
mod scenarios;
mod security;
mod simulate;
mod strategies;
mod support;
mod watch;
