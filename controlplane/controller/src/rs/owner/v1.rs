//! A Diameter session's own state in format 1 of the session record. The format is released, so no
//! field here may be added, removed, moved or given another type. The live type in [`super`]
//! explains the fields.

use tidegate_frozen::{Text, frozen};

frozen! {
    pub(super) struct AfSession for super::AfSession {
        session_id: Text,
        host: Text,
        realm: Text,
        peer: Text,
        application: u32,
        actions: u32,
        lifetime: Option<u32>,
        charging_id: Option<Text>,
    }
}
