//! The two sides of a session, the two directions of its traffic, and pairs of values indexed by
//! them. The types keep a side from being used where a direction is meant.
//!
//! This module uses no other part of the crate.

use std::ops::{Index, IndexMut};

/// One side of a session. Each is one termination on the gateway.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Side {
    /// The access side of a Diameter session, or the first offerer of a SIP call.
    #[default]
    A,
    /// The core side of a Diameter session, or the party that answers a SIP call's first offer.
    B,
}

/// One direction of a session's traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    /// The uplink of a Diameter session.
    AToB,
    /// The downlink of a Diameter session.
    BToA,
}

impl Side {
    /// In the order in which H.248 commands, reports and stored records list the sides.
    pub(crate) const BOTH: [Self; 2] = [Self::A, Self::B];

    pub(crate) fn other(self) -> Self {
        match self {
            Self::A => Self::B,
            Self::B => Self::A,
        }
    }

    /// The traffic that enters the gateway on this side, which this side's party sends.
    pub(crate) fn inbound(self) -> Direction {
        match self {
            Self::A => Direction::AToB,
            Self::B => Direction::BToA,
        }
    }

    /// The traffic that leaves the gateway on this side, which this side's party receives.
    pub(crate) fn outbound(self) -> Direction {
        self.other().inbound()
    }

    /// The side's position in [`Side::BOTH`].
    pub(crate) fn index(self) -> usize {
        self as usize
    }
}

impl Direction {
    /// In the order in which reports and stored records list the directions.
    pub(crate) const BOTH: [Self; 2] = [Self::AToB, Self::BToA];

    /// The side whose party sends this traffic.
    pub(crate) fn sender(self) -> Side {
        match self {
            Self::AToB => Side::A,
            Self::BToA => Side::B,
        }
    }
}

/// Declares a pair that only its own key type can index.
macro_rules! pair {
    ($(#[$doc:meta])* $pair:ident by $key:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub(crate) struct $pair<T>([T; 2]);

        impl<T> $pair<T> {
            pub(crate) fn from_fn(value: impl FnMut($key) -> T) -> Self {
                Self($key::BOTH.map(value))
            }

            pub(crate) fn iter(&self) -> std::slice::Iter<'_, T> {
                self.0.iter()
            }

            /// For the public reports and the stored record, which have arrays.
            pub(crate) fn into_array(self) -> [T; 2] {
                self.0
            }
        }

        /// For the public configuration and the stored record, which have arrays.
        impl<T> From<[T; 2]> for $pair<T> {
            fn from(values: [T; 2]) -> Self {
                Self(values)
            }
        }

        impl<T> Index<$key> for $pair<T> {
            type Output = T;

            fn index(&self, key: $key) -> &T {
                &self.0[key as usize]
            }
        }

        impl<T> IndexMut<$key> for $pair<T> {
            fn index_mut(&mut self, key: $key) -> &mut T {
                &mut self.0[key as usize]
            }
        }
    };
}

pair! {
    /// One value for each [`Side`].
    PerSide by Side
}

pair! {
    /// One value for each [`Direction`].
    PerDirection by Direction
}

impl<T> PerSide<T> {
    pub(crate) fn new(a: T, b: T) -> Self {
        Self([a, b])
    }

    pub(crate) fn iter_mut(&mut self) -> std::slice::IterMut<'_, T> {
        self.0.iter_mut()
    }
}

impl<T: Copy> PerDirection<T> {
    /// The same value in both directions.
    pub(crate) fn both(value: T) -> Self {
        Self([value; 2])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_enters_on_one_side_leaves_on_the_other() {
        for side in Side::BOTH {
            assert_eq!(side.inbound(), side.other().outbound());
            assert_ne!(side.inbound(), side.outbound());
            assert_eq!(side.inbound().sender(), side);
        }
    }

    #[test]
    fn arrays_list_side_a_and_its_inbound_traffic_first() {
        let realms = PerSide::from(["access", "core"]);
        assert_eq!(realms[Side::A], "access");
        let senders = PerDirection::from_fn(|direction| realms[direction.sender()]);
        assert_eq!(senders.into_array(), ["access", "core"]);
    }
}
