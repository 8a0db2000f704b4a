//! Says which XDP mode an interface gets, why it is not the fastest, and what would cure that. The
//! kernel gives a BPF link's refusal only as an error number, so the reasons come from what each
//! driver's source is known to demand. It only reads the host.

use std::{fs, io};

use crate::StartError;
use crate::host::{Link, XdpModes, ethtool, xdp_modes};
use crate::sys::ethtool::Channels;

/// Every driver that has XDP takes it at this MTU.
const USUAL_MTU: u32 = 1500;
/// The MTU whose frames fit into a page of 4 KiB, beside what the kernel keeps there.
const PAGE_MTU: u32 = 3498;
/// The feature bit without which virtio-net does not use the kernel's DMA mapping.
const VIRTIO_ACCESS_PLATFORM: usize = 33;

/// What decides an interface's mode.
#[derive(Default)]
pub(super) struct Driver {
    link: Link,
    /// As in `ethtool -i`.
    name: String,
    channels: Channels,
    /// The offloads that are on.
    offloads: Vec<String>,
    modes: Option<XdpModes>,
}

/// Something that a driver demands for native XDP.
struct Demand {
    /// It completes "has native XDP only".
    condition: String,
    /// The shell command that meets it.
    command: String,
}

impl Driver {
    pub(super) fn of(link: &Link) -> Self {
        let name = ethtool::driver(&link.name).unwrap_or_default();
        let offloads = ethtool::active_features(&link.name).unwrap_or_default();
        let mut modes = xdp_modes(link.index);
        if let Some(modes) = modes.as_mut().filter(|_| name == "virtio_net") {
            // It offers zero-copy on every device, and refuses the bind on one without this bit.
            let bits = fs::read(format!("/sys/class/net/{}/device/features", link.name));
            modes.zero_copy &=
                !bits.is_ok_and(|bits| bits.get(VIRTIO_ACCESS_PLATFORM) == Some(&b'0'));
        }
        Self {
            link: link.clone(),
            name,
            channels: ethtool::channels(&link.name).unwrap_or_default(),
            offloads: offloads.into_iter().map(|feature| feature.name).collect(),
            modes,
        }
    }

    /// Why native XDP must not be tried, if the interface's frames arrive on other devices.
    ///
    /// A bond and netvsc accept a native program and pass it on to those devices. The kernel then
    /// drops every frame that it redirects, because a socket takes only its own device's. Generic
    /// XDP runs after a frame has become the upper device's.
    pub(super) fn stacking(&self) -> Option<StartError> {
        let name = &self.link.name;
        let what = match self.link.kind.as_deref() {
            _ if self.name == "hv_netvsc" => {
                return Some(StartError::new(
                    format!(
                        "{name} gets generic XDP, which is slower, because its frames may arrive on a virtual function"
                    ),
                    "netvsc has no faster mode for AF_XDP",
                ));
            }
            Some(kind @ ("bond" | "bridge" | "team" | "macvlan" | "ipvlan")) => kind,
            Some("vlan") => "VLAN device",
            _ => return None,
        };
        Some(StartError::new(
            format!(
                "{name} gets generic XDP, which is slower, because its frames arrive on the devices under this {what}"
            ),
            "for native XDP, give the realm a NIC of its own",
        ))
    }

    /// The largest MTU whose frames fit into one of the driver's buffers, where that is known.
    fn single_buffer_mtu(&self) -> Option<u32> {
        match self.name.as_str() {
            // 3072 bytes, less an Ethernet header, two tags and the check sequence.
            "ice" | "i40e" => Some(3046),
            "ena" | "mlx5_core" => Some(PAGE_MTU),
            // 2048 bytes, less an Ethernet header and its padding.
            "gve" => Some(2032),
            _ => None,
        }
    }

    /// The demand on the MTU, if the interface does not meet it.
    fn mtu_demand(&self) -> Option<Demand> {
        let limit = self.single_buffer_mtu().filter(|&limit| self.link.mtu > limit)?;
        let command = format!("ip link set {} mtu {limit}", self.link.name);
        Some(Demand { condition: format!("up to an MTU of {limit}"), command })
    }

    fn offload_demand(&self) -> Option<Demand> {
        let forbidden: &[&str] = match self.name.as_str() {
            "mlx5_core" | "gve" => &["rx-lro", "rx-gro-hw"],
            _ => &[],
        };
        let on = forbidden.iter().filter(|&&offload| self.offloads.iter().any(|on| on == offload));
        let switches = String::from_iter(on.map(|offload| format!(" {offload} off")));
        (!switches.is_empty()).then(|| Demand {
            condition: "while the NIC merges no packets".into(),
            command: format!("ethtool -K {}{switches}", self.link.name),
        })
    }

    /// ENA and gve take a second transmit queue for each channel.
    fn channel_demand(&self) -> Option<Demand> {
        let Channels { receive, transmit, combined, max_transmit, max_combined } = self.channels;
        let (condition, counts) = match (self.name.as_str(), max_combined / 2, max_transmit / 2) {
            ("ena", half @ 1.., _) if combined > half => {
                ("with at most half of its channels in use", format!("combined {half}"))
            }
            ("gve", _, half @ 1..) if transmit > half || receive != transmit => (
                "with as many receive as transmit queues, and at most half of them in use",
                format!("rx {half} tx {half}"),
            ),
            _ => return None,
        };
        let command = format!("ethtool -L {} {counts}", self.link.name);
        Some(Demand { condition: condition.into(), command })
    }

    /// All the driver's demands for native XDP that the interface is known not to meet.
    fn unmet_demands(&self) -> Option<StartError> {
        // While it has no native XDP, a driver does not say whether it would take several buffers.
        let may_chain = self.modes.is_some_and(|modes| modes.multi_buffer || !modes.native);
        let mtu = self.mtu_demand().filter(|_| !may_chain);
        self.explain([self.offload_demand(), self.channel_demand(), mtu].into_iter().flatten())
    }

    fn explain(&self, demands: impl IntoIterator<Item = Demand>) -> Option<StartError> {
        let (conditions, commands): (Vec<_>, Vec<_>) =
            demands.into_iter().map(|demand| (demand.condition, demand.command)).unzip();
        let cause = format!(
            "{} gets generic XDP, which is slower, because {} has native XDP only {}",
            self.link.name,
            self.name,
            conditions.join(" and ")
        );
        (!commands.is_empty())
            .then(|| StartError::new(cause, format!("run `{}`", commands.join(" && "))))
    }

    /// The demand that this error stands for, where a look at the interface could not foresee it.
    fn demand_behind(&self, error: &io::Error) -> Option<Demand> {
        let half = (self.channels.combined / 2).max(1);
        match error.raw_os_error()? {
            // XDP takes its transmit queues from those that the channels and the virtual functions leave.
            libc::ENOMEM if self.name == "ice" => Some(Demand {
                condition: "with a spare transmit queue for every two of the host's cores".into(),
                command: format!("ethtool -L {} combined {half}", self.link.name),
            }),
            libc::EINVAL | libc::EOPNOTSUPP => self.mtu_demand(),
            _ => None,
        }
    }

    /// Whether the driver will refuse zero-copy as the interface is set now, though it offers that.
    fn refuses_zero_copy(&self) -> bool {
        match self.name.as_str() {
            // Each receive queue needs a transmit queue of the same number.
            "ice" => self.channels.receive > self.channels.transmit,
            // In that mode a packet must fit into one frame.
            "mlx5_core" => self.link.mtu > PAGE_MTU,
            _ => false,
        }
    }

    fn no_native_xdp(&self) -> StartError {
        let name = &self.link.name;
        StartError::new(
            format!("the driver of {name} has no XDP, so it will be slow"),
            format!("see `ethtool -i {name}`, and update the driver or use another NIC"),
        )
    }

    /// Explains the error with which the driver has refused a native program.
    pub(super) fn refusal(&self, error: &io::Error) -> StartError {
        let Link { name, mtu, .. } = &self.link;
        let cause = format!(
            "{name} gets generic XDP, which is slower, because its driver refused native XDP"
        );
        let is_unsupported = error.raw_os_error() == Some(libc::EOPNOTSUPP);
        match self.unmet_demands().or_else(|| self.explain(self.demand_behind(error))) {
            Some(demand) => demand,
            None if is_unsupported && self.modes.is_some_and(|modes| !modes.native) => {
                self.no_native_xdp()
            }
            None if *mtu > USUAL_MTU => StartError::new(
                format!("{cause} at an MTU of {mtu}: {error}"),
                format!(
                    "try `ip link set {name} mtu {USUAL_MTU}`, or look for the driver's reason in `dmesg`"
                ),
            ),
            None => StartError::new(
                format!("{cause}: {error}"),
                "look for the driver's reason in `dmesg`",
            ),
        }
    }

    /// Why the interface will get generic XDP, if that is known before it is tried.
    fn reason_for_generic(&self) -> Option<StartError> {
        let is_unsupported = self.modes.is_some_and(|modes| !modes.native);
        self.stacking()
            .or_else(|| self.unmet_demands())
            .or_else(|| is_unsupported.then(|| self.no_native_xdp()))
    }

    /// False only where zero-copy is known to be impossible.
    pub(super) fn may_have_zero_copy(&self) -> bool {
        self.reason_for_generic().is_none()
            && !self.refuses_zero_copy()
            && self.modes.is_none_or(|modes| modes.zero_copy)
    }

    /// Whether it needs frames of a whole page for zero-copy, even at the usual MTU. These NICs take
    /// a buffer's size in whole KiB, so they would cut a packet after the first KiB of half a page.
    pub(super) fn needs_page_frames(&self) -> bool {
        matches!(self.name.as_str(), "igb" | "igc" | "ixgbe") && self.may_have_zero_copy()
    }

    fn forecast(&self, all: &[Self]) -> Forecast {
        let warning = self.reason_for_generic();
        let copying = all.iter().find(|other| !other.may_have_zero_copy());
        let mut mode = match (self.modes, copying) {
            _ if warning.is_some() => "generic XDP".into(),
            _ if self.refuses_zero_copy() => "native XDP in copy mode".into(),
            (None, _) => "an XDP mode that this kernel does not tell".into(),
            (Some(XdpModes { zero_copy: false, .. }), _) => "native XDP in copy mode".into(),
            (_, Some(other)) => {
                format!("native XDP in copy mode, because {} has no zero-copy", other.link.name)
            }
            (_, None) => "native XDP with zero-copy".to_owned(),
        };
        if mode.starts_with("native") && self.link.mtu > USUAL_MTU {
            mode += " (generic XDP if the driver refuses this MTU)";
        }
        Forecast { mode, warning, is_stacked: self.stacking().is_some() }
    }
}

/// What a start is expected to get on one interface.
pub(crate) struct Forecast {
    pub(crate) mode: String,
    /// Why that is generic XDP.
    pub(crate) warning: Option<StartError>,
    /// Its frames arrive on other devices, so its own queues and interrupts need no tuning.
    pub(crate) is_stacked: bool,
}

/// `links` are all of the gateway's interfaces, because one without zero-copy decides for all.
pub(crate) fn forecast(link: &Link, links: &[Link]) -> Forecast {
    Driver::of(link).forecast(&Vec::from_iter(links.iter().map(Driver::of)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn driver(name: &str) -> Driver {
        Driver {
            link: Link { name: "eth0".into(), mtu: 1500, ..Link::default() },
            name: name.into(),
            modes: Some(XdpModes { native: true, zero_copy: true, multi_buffer: false }),
            ..Driver::default()
        }
    }

    /// The cure, which must be the same before the start and after the driver's refusal.
    fn cure(driver: &Driver) -> String {
        let Forecast { mode, warning, .. } = driver.forecast(&[]);
        let refusal = driver.refusal(&io::Error::from_raw_os_error(libc::EINVAL));
        assert_eq!((&*mode, warning.unwrap().to_string()), ("generic XDP", refusal.to_string()));
        assert!(!refusal.to_string().contains("MTU"), "{refusal}");
        refusal.cure
    }

    #[test]
    fn ena_and_gve_are_told_to_use_half_of_their_channels() {
        let ena = |combined| Driver {
            channels: Channels { combined, max_combined: 8, ..Channels::default() },
            ..driver("ena")
        };
        assert_eq!(cure(&ena(5)), "run `ethtool -L eth0 combined 4`");
        let gve = |receive, transmit| Driver {
            channels: Channels { receive, transmit, max_transmit: 16, ..Channels::default() },
            ..driver("gve")
        };
        for unfit in [gve(16, 16), gve(4, 8)] {
            assert_eq!(cure(&unfit), "run `ethtool -L eth0 rx 8 tx 8`");
        }
        for fit in [ena(4), gve(8, 8), Driver { name: "ice".into(), ..ena(8) }] {
            assert_eq!(fit.forecast(&[]).mode, "native XDP with zero-copy");
        }
    }

    #[test]
    fn mlx5_is_told_to_stop_merging_packets() {
        // With such an offload on, it claims to have no XDP at all.
        let modes = Some(XdpModes { native: false, zero_copy: false, multi_buffer: false });
        let offloads = vec!["rx-gro".into(), "rx-gro-hw".into()];
        let mlx5 = Driver { modes, offloads, ..driver("mlx5_core") };
        assert_eq!(cure(&mlx5), "run `ethtool -K eth0 rx-gro-hw off`");
    }

    fn at_mtu(mtu: u32, mut driver: Driver) -> Driver {
        driver.link.mtu = mtu;
        driver
    }

    #[test]
    fn a_driver_with_one_buffer_for_a_packet_is_told_its_largest_mtu() {
        let limits =
            [("ice", 3046), ("i40e", 3046), ("ena", 3498), ("mlx5_core", 3498), ("gve", 2032)];
        for (name, limit) in limits {
            // Linux 6.1 tells no modes.
            for modes in [None, driver(name).modes] {
                let forecast = |mtu| at_mtu(mtu, Driver { modes, ..driver(name) }).forecast(&[]);
                assert!(forecast(limit).warning.is_none(), "{name}");
                let Forecast { mode, warning, .. } = forecast(limit + 1);
                assert_eq!(mode, "generic XDP");
                assert_eq!(warning.unwrap().cure, format!("run `ip link set eth0 mtu {limit}`"));
            }
        }
    }

    #[test]
    fn ena_as_aws_sets_it_up_is_told_both_of_its_demands_at_once() {
        let channels = Channels { combined: 8, max_combined: 8, ..Channels::default() };
        let ena = at_mtu(9001, Driver { channels, ..driver("ena") });
        let cure = ena.forecast(&[]).warning.unwrap().cure;
        assert_eq!(cure, "run `ethtool -L eth0 combined 4 && ip link set eth0 mtu 3498`");
    }

    #[test]
    fn a_driver_that_chains_buffers_is_told_its_limit_only_when_it_refuses() {
        let modes = Some(XdpModes { native: true, zero_copy: true, multi_buffer: true });
        for (name, error) in [("ice", libc::EOPNOTSUPP), ("i40e", libc::EINVAL)] {
            let intel = at_mtu(3400, Driver { modes, ..driver(name) });
            assert!(intel.forecast(&[]).warning.is_none() && intel.may_have_zero_copy());
            let refusal = intel.refusal(&io::Error::from_raw_os_error(error));
            assert_eq!(refusal.cure, "run `ip link set eth0 mtu 3046`");
        }
        let mlx5 = at_mtu(9000, Driver { modes, ..driver("mlx5_core") });
        assert!(mlx5.forecast(&[]).mode.starts_with("native XDP in copy mode"));
    }

    #[test]
    fn ice_needs_transmit_queues_for_xdp_and_for_zero_copy() {
        let ice = |receive| Driver {
            channels: Channels { combined: 64, receive, ..Channels::default() },
            ..driver("ice")
        };
        let refusal = ice(0).refusal(&io::Error::from_raw_os_error(libc::ENOMEM));
        assert_eq!(refusal.cure, "run `ethtool -L eth0 combined 32`");
        assert!(ice(0).may_have_zero_copy() && !ice(2).may_have_zero_copy());
        assert_eq!(ice(2).forecast(&[]).mode, "native XDP in copy mode");
    }

    #[test]
    fn nics_that_count_in_whole_kib_need_pages_for_zero_copy() {
        for name in ["igb", "igc", "ixgbe"] {
            let copying = Some(XdpModes { native: true, zero_copy: false, multi_buffer: false });
            assert!(driver(name).needs_page_frames());
            assert!(!Driver { modes: copying, ..driver(name) }.needs_page_frames());
        }
        assert!(!driver("ice").needs_page_frames());
    }

    #[test]
    fn the_mtu_is_suspected_only_when_it_is_large() {
        let (mut igb, error) = (driver("igb"), io::Error::from_raw_os_error(libc::EINVAL));
        assert!(!igb.refusal(&error).to_string().contains("MTU"));
        igb.link.mtu = 3400;
        assert!(igb.refusal(&error).cause.contains("at an MTU of 3400"));
    }

    #[test]
    fn a_bond_and_netvsc_get_generic_xdp_although_they_offer_native() {
        let mut bond = driver("bonding");
        bond.link.kind = Some("bond".into());
        for stacked in [bond, driver("hv_netvsc")] {
            assert!(stacked.stacking().is_some());
            assert_eq!(stacked.forecast(&[]).mode, "generic XDP");
            let beside = driver("ice").forecast(&[stacked]).mode;
            assert_eq!(beside, "native XDP in copy mode, because eth0 has no zero-copy");
        }
    }
}
