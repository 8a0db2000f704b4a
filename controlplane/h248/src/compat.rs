//! Released names that Tidegate no longer uses. They stay, so that older programs still compile.

pub use crate::parse::{PartialMessage as Salvage, TrailingSyntaxError as Damage};
use crate::parse::{SyntaxError, parse_partial};

#[deprecated(note = "use `parse_partial`")]
pub fn salvage(text: &[u8]) -> Result<Salvage, SyntaxError> {
    parse_partial(text)
}

#[cfg(test)]
#[allow(deprecated)]
mod tests {
    use crate::{Damage, Salvage, salvage};

    #[test]
    fn the_released_names_still_read_up_to_an_error() {
        let Salvage { damage, .. } = salvage(b"!/1 mgc T=7{C=1{S=*}, oops").unwrap();
        let Damage { request, .. } = *damage.unwrap();
        assert_eq!(request.unwrap().id, 7);
    }
}
