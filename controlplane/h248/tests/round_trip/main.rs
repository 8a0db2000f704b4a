//! Seeded properties of the codec, over random trees of the whole grammar.

mod generate;

use generate::Generator;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidegate_h248::{Form, parse, parse_partial};

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(248),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn write_then_parse_is_the_identity(seed: u64) {
        let message = Generator::new(seed).message();
        for form in [Form::Pretty, Form::Compact] {
            let text = message.to_text(form);
            let parsed = parse(&text);
            prop_assert_eq!(parsed.as_ref(), Ok(&message), "{}", String::from_utf8_lossy(&text));
            // Names compare without regard to case, so compare their spelling too.
            prop_assert_eq!(parsed.unwrap().to_text(form), text);
        }
    }

    #[test]
    fn damaged_text_is_refused_or_read_as_something_writable(seed: u64, at: usize, byte: u8, cut: bool) {
        let mut text = Generator::new(seed).message().to_text(Form::Compact);
        let at = at % text.len();
        if cut { text.truncate(at) } else { text[at] = byte }
        match parse(&text) {
            Ok(message) => {
                let again = message.to_text(Form::Pretty);
                prop_assert!(parse(&again).is_ok(), "{}", String::from_utf8_lossy(&again));
            }
            Err(error) => {
                prop_assert!(error.offset <= text.len() && error.to_string().is_ascii());
                let salvaged = parse_partial(&text).map(|parse_partial| parse_partial.damage.unwrap().error);
                prop_assert_eq!(salvaged.unwrap_or_else(|error| error), error);
            }
        }
    }
}
