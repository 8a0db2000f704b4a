//! The test vectors of RFC 3711 appendix B, RFC 6188 section 7, and RFC 7714 sections 16 and 17.

use super::*;

fn bytes(hex: &str) -> Vec<u8> {
    hex::decode(hex.replace(' ', "")).unwrap()
}

#[test]
fn the_keystreams_are_those_of_the_rfcs() {
    for (suite, key, first, last) in [
        (
            Suite::AesCm128Sha80,
            "2b7e151628aed2a6abf7158809cf4f3c",
            "e03ead0935c95e80e166b16dd92b4eb4 d23513162b02d0f72a43a2fe4a5f97ab",
            "6a2cc3787889374fbeb4c81b17ba6c44",
        ),
        (
            Suite::AesCm256Sha80,
            "57f82fe3613fd170a85ec93c40b1f092 2ec4cb0dc025b58272147cc438944a98",
            "92bdd28a93c3f52511c677d08b5515a4 9da71b2378a854f67050756ded165bac",
            "6eb246913062a16891433e97dd01a57f",
        ),
    ] {
        let session = Session::new(suite, &bytes(key), &[], &bytes("f0f1f2f3f4f5f6f7f8f9fafbfcfd"));
        let mut keystream = vec![0; 1_044_512];
        session.apply_keystream(Position { ssrc: 0, index: 0 }, &mut keystream);
        assert!(keystream.starts_with(&bytes(first)) && keystream.ends_with(&bytes(last)));
    }
}

#[test]
fn the_derived_keys_are_those_of_the_rfcs() {
    for (suite, master, derived) in [
        (
            Suite::AesCm128Sha80,
            "e1f97a0d3e018be0d64fa32c06de4139 0ec675ad498afeebb6960b3aabe6",
            [
                "c61e7a93744f39ee10734afe3ff7a087",
                "cebe321f6ff7716b6fd4ab49af256a156d38baa4",
                "30cbbc08863d8c85d49db34a9ae1",
            ],
        ),
        (
            Suite::AesCm256Sha80,
            "f0f04914b513f2763a1b1fa130f10e29 98f6f6e43e4309d1e622a0e332b9f1b6 3b04803de51ee7c96423ab5b78d2",
            [
                "5ba1064e30ec51613cad926c5a28ef73 1ec7fb397f70a960653caf06554cd8c4",
                "fd9c32d39ed5fbb5a9dc96b30818454d1313dc05",
                "fa31791685ca444a9e07c6c64e93",
            ],
        ),
    ] {
        for (expected, label) in derived.map(bytes).into_iter().zip(0..) {
            assert_eq!(*derive(suite, &bytes(master), label, expected.len()), expected);
        }
    }
}

/// With the session key and the salt that all of RFC 7714's vectors have.
fn gcm(suite: Suite) -> (Cipher, Keys) {
    let (key, salt) = (Vec::from_iter(0..suite.key_length() as u8), b"Quid pro quo");
    let [rtp, rtcp] = [(); 2].map(|()| Session::new(suite, &key, &[], salt));
    let keys = Keys::single(suite, &key, salt).unwrap();
    (Cipher { rtp, rtcp, is_gcm: true, mki: Vec::new(), lifetime: 1 }, keys)
}

#[test]
fn gcm_protects_rtp_as_the_rfc_does() {
    let header = bytes("8040f17b 8041f8d3 5501a0b2");
    let plain = [&header[..], b"Gallia est omnis divisa in partes tres"].concat();
    for (suite, sealed) in [
        (
            Suite::AesGcm128,
            "f24de3a3 fb34de6c acba861c 9d7e4bca be633bd5 0d294e6f 42a5f47a 51c7d19b \
             36de3adf 8833899d 7f27beb1 6a9152cf 765ee439 0cce",
        ),
        (
            Suite::AesGcm256,
            "32b1de78 a822fe12 ef9f78fa 332e33aa b1801238 9a58e2f3 b50b2a02 76ffae0f \
             1ba63799 b87b7aa3 db36dfff d6b0f9bb 7878d7a7 6c13",
        ),
    ] {
        let ((cipher, keys), position) =
            (gcm(suite), Position { ssrc: 0x5501_a0b2, index: 0xf17b });
        let (layout, mut packet) = (Trailer::of_rtp(&keys), [&plain[..], &[0; 16]].concat());
        cipher.seal_rtp(&mut packet, 12, &layout, position);
        assert_eq!(packet, [header.clone(), bytes(sealed)].concat());
        cipher.open_rtp(&mut packet, 12, &layout, position).unwrap();
        assert!(packet.starts_with(&plain));
    }
}

#[test]
fn gcm_protects_rtcp_as_the_rfc_does() {
    let plain = "81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61 \
                 deadbeef deadbeef deadbeef deadbeef deadbeef";
    let position = Position { ssrc: 0x4d61_7273, index: 0x5d4 };
    for (suite, encrypted, tag_alone) in [
        (
            Suite::AesGcm128,
            "81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1 \
             730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4",
            "841dd968 3dd78ec9 2ae58790 125f62b3 000005d4",
        ),
        (
            Suite::AesGcm256,
            "81c8000d 4d617273 d50ae4d1 f5ce5d30 4ba297e4 7d470c28 2c3ece5d bffe0a50 a2eaa5c1 \
             110555be 8415f658 c61de047 6f1b6fad 1d1eb30c 4446839f 57ff6f6c b26ac3be 800005d4",
            "91db4afb feee5a97 8fab4393 ed2615fe 000005d4",
        ),
    ] {
        let (cipher, keys) = gcm(suite);
        let (layout, mut packet) = (Trailer::of_rtcp(&keys), [bytes(plain), vec![0; 20]].concat());
        cipher.seal_rtcp(&mut packet, &layout, position);
        assert_eq!(packet, bytes(encrypted));
        for mut packet in [packet, [bytes(plain), bytes(tag_alone)].concat()] {
            cipher.open_rtcp(&mut packet, &layout, position).unwrap();
            assert!(packet.starts_with(&bytes(plain)));
        }
    }
}
