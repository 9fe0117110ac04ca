//! Ordinary mistakes and failures, tried on real agents. Each test judges by the bytes read back and the files on disk.

mod damage;
mod history;
mod http;
mod site;
mod write_once;
mod writers;
