//! The flag `loop-protect`. It marks each SDP that is rewritten, so that one which comes back to
//! the same controller is recognised and passes unchanged. It only reads the sessions.

use tidegate_sdp::Description;

use crate::ng::exchange::digest;
use crate::pdfe::Pdfe;
use crate::spec::SessionRecord;

/// The name of the attribute. It is rtpengine's, because scripts look for it.
const MARK: &str = "rtpengine";

/// The attribute's value: the session's id, and a digest of its key so that another controller's
/// ids are not mistaken for this one's. Both are in the record, so the mark outlasts a restart.
fn token(record: &SessionRecord) -> String {
    format!("{:x}-{:x}", record.id, digest(&record.key))
}

pub(super) fn mark(sdp: &mut Description<'_>, record: &SessionRecord) {
    sdp.session.add_attribute(format_args!("{MARK}:{}", token(record)));
}

/// Whether this controller has rewritten an SDP. Some endpoints copy unknown attributes into their
/// answer, so the SDP must also have a port of the session that its mark names.
pub(in crate::ng) fn has_been_here(sdp: &[u8], pdfe: &Pdfe) -> bool {
    let sdp = Description::parse(sdp);
    let ports = || sdp.media.iter().filter_map(|section| section.media_line().ok()?.port);
    sdp.session.attributes(MARK).any(|found| {
        let id = found.split('-').next().and_then(|id| u64::from_str_radix(id, 16).ok());
        let session = id.and_then(|id| pdfe.sessions().get(id));
        session.filter(|session| token(&session.record) == found).is_some_and(|session| {
            let ends = session.record.spec.media.iter().flat_map(|media| media.ends.iter());
            ends.filter_map(|end| end.local).any(|own| ports().any(|port| port == own.port()))
        })
    })
}
