//! The text grammar of Annex B.2 for versions 1 to 3.
//!
//! One grammar serves all three: peers use the constructs of later versions under earlier headers.

mod action;
mod audit;
mod descriptor;
mod digit_map;
mod error;
mod event;
mod lex;
mod media;
mod message;
mod service_change;
mod value;

pub use error::SyntaxError;

use crate::ErrorCode;
use crate::ast::{Action, Body, ErrorDescriptor, Header, Message, Mid, Request};

/// Parses one whole message.
pub fn parse(text: &[u8]) -> Result<Message, SyntaxError> {
    let PartialMessage { message, damage } = parse_partial(text)?;
    damage.map_or(Ok(message), |damage| Err(damage.error))
}

/// What could be read of a message.
#[derive(Debug)]
pub struct PartialMessage {
    /// Holds the transactions that were whole.
    pub message: Message,
    pub damage: Option<Box<TrailingSyntaxError>>,
}

/// The point after which a message could not be read, and the answer that clause 8.2.2 asks for.
#[derive(Debug)]
pub struct TrailingSyntaxError {
    pub error: SyntaxError,
    /// The damaged request with its actions and commands before that point, which are to be run.
    /// Its id is 0 if even that was unreadable. `None` if the damage was not in a request.
    pub request: Option<Request>,
    /// Whether the last action of `request` is the damaged one.
    pub in_last_action: bool,
    code: ErrorCode,
}

impl TrailingSyntaxError {
    pub fn descriptor(&self) -> ErrorDescriptor {
        ErrorDescriptor::new(self.error.code.unwrap_or(self.code), self.error.to_string())
    }
}

/// The request being read, kept outside the parsers so that it survives their failure.
#[derive(Default)]
struct Progress {
    request: Option<Request>,
    action: Option<Action>,
    in_action: bool,
    in_command: bool,
}

/// Parses as much of a message as is legal. Fails only if its header is not.
pub fn parse_partial(text: &[u8]) -> Result<PartialMessage, SyntaxError> {
    let (rest, header): (_, Header) =
        message::header(lex::lwsp(text)).map_err(|error| SyntaxError::new(text, error))?;
    let mut body = Body::Transactions(Vec::new());
    let mut progress = Progress::default();
    let damage = message::body(rest, &mut body, &mut progress).err().map(|error| {
        let Progress { mut request, action, in_action, in_command } = progress;
        let code = match (&request, in_action, in_command) {
            (None, ..) => ErrorCode::SYNTAX_IN_MESSAGE,
            (_, _, true) => ErrorCode::SYNTAX_IN_COMMAND,
            (_, true, _) => ErrorCode::SYNTAX_IN_ACTION,
            _ => ErrorCode::SYNTAX_IN_TRANSACTION,
        };
        let in_last_action = action.is_some();
        if let Some(request) = &mut request {
            request.actions.extend(action);
        }
        Box::new(TrailingSyntaxError {
            error: SyntaxError::new(text, error),
            request,
            in_last_action,
            code,
        })
    });
    Ok(PartialMessage { message: Message { header, body }, damage })
}

impl std::str::FromStr for Mid {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let whole = value::mid(text.as_bytes()).and_then(|(rest, mid)| match rest {
            [] => Ok((rest, mid)),
            _ => lex::expected(rest, "the end of the identifier"),
        });
        whole.map(|(_, mid)| mid).map_err(|error| SyntaxError::new(text.as_bytes(), error))
    }
}
