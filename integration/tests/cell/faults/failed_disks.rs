//! Disks that give errors or hang.
