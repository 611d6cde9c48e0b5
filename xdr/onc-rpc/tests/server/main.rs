//! A real server and client, over loopback.

mod fixture;
mod lifecycle;
mod limits;
mod messages;
