//! The managed store on full and damaged disks, and copies that are laid out differently.
