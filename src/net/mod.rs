//! What the daemon, the sidecar's webhook and the agent share to serve a port: listening, TLS, and HTTP/1.

mod acceptor;
mod causes;
mod connection;
pub mod http;
mod pace;
mod quota;
mod reload;
mod socket;
pub mod tls;

pub use acceptor::{Acceptor, Protocol};
pub use causes::{causes, root_cause};
pub use connection::ConnectionInfo;
pub use quota::{Quota, Share};
pub use reload::Reloading;
pub use socket::{is_loopback, listen};
