//! Location look-up against Debian's slapd and dnsmasq, on a network with no way out.

mod automount;
mod dns;
mod ldap;
mod maps;
mod rig;
