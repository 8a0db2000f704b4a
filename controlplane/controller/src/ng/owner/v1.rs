//! A SIP call's dialogue in format 1 of the session record. The format is released, so no field or
//! variant here may be added, removed, moved or given another type. The live types in
//! [`crate::ng::dialogue`] explain the fields.

use tidegate_frozen::{Text, frozen};

use crate::ng::dialogue as live;
use crate::stored::v1::{MediaComponent, MediaEnd, Side};

frozen! {
    pub(super) struct Dialogue for live::Dialogue {
        call_id: Text,
        tags: [Text; 2],
        branch: Text,
        offerer: Side,
        offers: [Option<Vec<Option<OfferedStream>>>; 2],
        stage: Stage,
        forks: Vec<Fork>,
        last_signalled: u64,
    } without { details: live::DialogueDetails::default() }

    pub(super) enum Stage for live::Stage {
        Unknown,
        Early,
        Confirmed,
    }

    struct Fork for live::Fork {
        tag: Text,
        media: Vec<MediaComponent>,
    }

    pub(super) struct OfferedStream for live::OfferedStream {
        end: MediaEnd,
        sends: bool,
        receives: bool,
        rate: Option<u32>,
        passes_multiplexing: bool,
        accepts_multiplexing: Option<bool>,
    } without { onward: None }
}
