//! Splits an action that is too long for one UDP message, and joins replies that come in several.
//! The association uses these functions, which keep no state.

use tidegate_h248::ast::{Action, Reply};

/// The most bytes of a request. UDP carries 65,507. The margin is for what an audit adds when it
/// shows one termination in one segment.
pub(super) const MAX_REQUEST_LEN: usize = 52 << 10;

/// Leaves the first command in `action`, and gives the others.
pub(super) fn split(action: &mut Action) -> Option<Action> {
    (action.commands.len() > 1).then(|| Action::new(action.context, action.commands.split_off(1)))
}

/// Makes two replies about one context read as one. `earlier` has no error.
pub(super) fn join(earlier: Option<Reply>, later: Reply) -> Reply {
    let Some(mut whole) = earlier else { return later };
    let Some(action) = whole.result.as_mut().ok().and_then(|actions| actions.last_mut()) else {
        return later;
    };
    match later.result {
        Err(error) => action.error = Some(error),
        Ok(actions) => {
            for mut part in actions {
                action.commands.append(&mut part.commands);
                action.error = action.error.take().or(part.error);
            }
        }
    }
    whole
}
