//! `glamourd` under requests that no kernel can be made to send, and its start-up.

mod admission;
mod cell;
mod compound;
mod confinement;
mod data;
mod names;
mod opens;
mod random;
mod records;
mod referrals;
mod restart;
mod retries;
mod rig;
mod startup;
