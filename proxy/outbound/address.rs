//! Decides which addresses the gateway may connect to for a URL that a user chose.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net};

/// The networks of IANA's registry of special-purpose addresses, with multicast and the reserved
/// block.
const NOT_PUBLIC_V4: [Ipv4Net; 15] = [
    Ipv4Net::new_assert(Ipv4Addr::new(0, 0, 0, 0), 8),
    Ipv4Net::new_assert(Ipv4Addr::new(10, 0, 0, 0), 8),
    Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 10),
    Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8),
    // This is Azure's host agent, which answers only to the machine itself.
    Ipv4Net::new_assert(Ipv4Addr::new(168, 63, 129, 16), 32),
    Ipv4Net::new_assert(Ipv4Addr::new(169, 254, 0, 0), 16),
    Ipv4Net::new_assert(Ipv4Addr::new(172, 16, 0, 0), 12),
    Ipv4Net::new_assert(Ipv4Addr::new(192, 0, 0, 0), 24),
    Ipv4Net::new_assert(Ipv4Addr::new(192, 0, 2, 0), 24),
    Ipv4Net::new_assert(Ipv4Addr::new(192, 88, 99, 0), 24),
    Ipv4Net::new_assert(Ipv4Addr::new(192, 168, 0, 0), 16),
    Ipv4Net::new_assert(Ipv4Addr::new(198, 18, 0, 0), 15),
    Ipv4Net::new_assert(Ipv4Addr::new(198, 51, 100, 0), 24),
    Ipv4Net::new_assert(Ipv4Addr::new(203, 0, 113, 0), 24),
    Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 3),
];

/// Permits public addresses, and the networks that the operator has added.
#[derive(Clone, Default)]
pub struct AddressRule {
    /// The operator's own networks, from `outbound.allow`.
    pub allowed_networks: Vec<IpNet>,
}

impl AddressRule {
    /// Whether a connection to `address` may be made. One that is not encrypted may go only to the
    /// operator's own networks.
    pub fn permits(&self, address: IpAddr, is_encrypted: bool) -> bool {
        let address = address.to_canonical();
        self.allowed_networks.iter().any(|network| network.contains(&address))
            || (is_encrypted && is_public(address))
    }
}

fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    !NOT_PUBLIC_V4.iter().any(|network| network.contains(&address))
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    match address.segments() {
        // NAT64 reaches the IPv4 address in the last 32 bits.
        [0x64, 0xff9b, 0, 0, 0, 0, ..] => {
            is_public_v4(Ipv4Addr::from_bits(address.to_bits() as u32))
        }
        // These are for protocol assignments (Teredo among them), documentation, and 6to4.
        [0x2001, 0..=0x1ff | 0xdb8, ..] | [0x3fff, 0..=0xfff, ..] | [0x2002, ..] => false,
        // Only 2000::/3 is global unicast.
        [first, ..] => (0x2000..0x4000).contains(&first),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn permits(rule: &AddressRule, address: &str) -> bool {
        rule.permits(address.parse().unwrap(), true)
    }

    #[test]
    fn only_public_addresses_are_permitted() {
        let refused = "0.0.0.0 10.1.2.3 100.64.0.1 100.127.255.255 127.0.0.2 169.254.1.1 \
            172.31.0.1 192.0.0.8 192.168.1.1 198.19.0.1 224.0.0.1 255.255.255.255 :: ::1 \
            ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2001::1 2001:db8::1 \
            2002:a00:1:: fc00::1 fd00::1 fe80::1 fec0::1 ff02::1";
        for address in refused.split_whitespace() {
            assert!(!permits(&AddressRule::default(), address), "{address}");
        }
        let public = "9.255.255.255 11.0.0.0 100.128.0.0 172.32.0.0 ::ffff:11.0.0.0 \
            64:ff9b::11.0.0.0 2a00::1";
        for address in public.split_whitespace() {
            assert!(permits(&AddressRule::default(), address), "{address}");
        }
    }

    #[test]
    fn the_operator_can_widen_the_rule_and_only_there_is_plain_http_permitted() {
        let rule = AddressRule { allowed_networks: vec!["10.1.0.0/16".parse().unwrap()] };
        assert!(permits(&rule, "10.1.2.3") && !permits(&rule, "10.2.0.1"));
        assert!(rule.permits("10.1.2.3".parse().unwrap(), false));
        assert!(!rule.permits("11.0.0.0".parse().unwrap(), false));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_ipv4_address_is_judged_alike_in_every_ipv6_disguise(bits: u32) {
            let address = Ipv4Addr::from_bits(bits);
            let rule = AddressRule::default();
            let verdict = permits(&rule, &address.to_string());
            prop_assert_eq!(permits(&rule, &format!("::ffff:{address}")), verdict);
            prop_assert_eq!(permits(&rule, &format!("64:ff9b::{address}")), verdict);
            let local = address.is_private() || address.is_loopback() || address.is_link_local();
            prop_assert!(!(local && verdict));
        }
    }
}
