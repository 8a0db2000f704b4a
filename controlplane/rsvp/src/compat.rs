//! Released names that Tidegate no longer uses. They stay, so that older programs still compile.

pub use crate::codec::ErrorCause as Problem;
pub use crate::node::{OutgoingPath as Announcement, OutgoingResv as Booking};

#[cfg(test)]
mod tests {
    use std::any::TypeId;

    use crate::*;

    #[test]
    fn the_released_names_are_the_same_types() {
        assert_eq!(Problem { code: 2, value: 3 }, ErrorCause::POLICY);
        assert_eq!(TypeId::of::<Announcement>(), TypeId::of::<OutgoingPath>());
        assert_eq!(TypeId::of::<Booking>(), TypeId::of::<OutgoingResv>());
    }
}
