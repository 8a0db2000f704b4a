//! The controller with a real gateway, for the targets that speak to it.

use std::time::Duration;

use tidegate_controller::Output;
use tidegate_lab::Domain;

/// The bytes that separate requests in an input. One byte would not do, because Diameter needs
/// every value.
pub const BREAK: &[u8] = b"\xff\xfe\xfd";

fn requests(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let end = bytes.windows(BREAK.len()).position(|window| window == BREAK);
        let (request, rest) =
            end.map_or((bytes, &[][..]), |end| (&bytes[..end], &bytes[end + BREAK.len()..]));
        (!std::mem::replace(&mut bytes, rest).is_empty()).then_some(request)
    })
}

/// `send` gives one request, and `is_refusal` judges what it drew. A refusal must change no session,
/// and a restart must lose none.
pub fn play(bytes: &[u8], send: impl Fn(&mut Domain, &[u8]), is_refusal: impl Fn(&Output) -> bool) {
    let mut domain = Domain::new(Domain::config(1), 1);
    let sessions = |domain: &Domain| {
        Vec::from_iter(domain.controller.sessions(0).map(|one| (one.id, one.media)))
    };
    for request in requests(bytes).take(8) {
        let before = sessions(&domain);
        send(&mut domain, request);
        domain.settle();
        if let [only] = &std::mem::take(&mut domain.outputs)[..]
            && is_refusal(only)
        {
            assert_eq!(sessions(&domain), before);
        }
    }
    let before = sessions(&domain);
    assert_eq!(before.len(), domain.nodes[0].as_ref().unwrap().gateway.contexts());
    if !before.is_empty() {
        domain.start_controller();
        domain.wait(Duration::from_millis(100));
        assert_eq!(sessions(&domain), before);
    }
}
