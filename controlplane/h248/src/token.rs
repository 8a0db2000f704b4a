//! The keywords of Annex B.2, in long and compact form, and their case-blind lookup.

macro_rules! tokens {
    ($($name:ident $long:literal $compact:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Token { $($name),* }

        /// Indexed by `Token as usize`.
        const SPELLINGS: &[(Token, &str, &str)] = &[$((Token::$name, $long, $compact)),*];
    };
}

tokens! {
    Add "Add" "A",
    AndLogic "ANDLgc" "ANDLgc",
    Audit "Audit" "AT",
    AuditCapability "AuditCapability" "AC",
    AuditValue "AuditValue" "AV",
    Authentication "Authentication" "AU",
    Both "Both" "B",
    Bothway "Bothway" "BW",
    Brief "Brief" "BR",
    Buffer "Buffer" "BF",
    Context "Context" "C",
    ContextAttr "ContextAttr" "CT",
    ContextAudit "ContextAudit" "CA",
    ContextList "ContextList" "CLT",
    Delay "Delay" "DL",
    DigitMap "DigitMap" "DM",
    Direction "SPADirection" "SPADI",
    Disconnected "Disconnected" "DC",
    Duration "Duration" "DR",
    Embed "Embed" "EM",
    Emergency "Emergency" "EG",
    EmergencyOff "EmergencyOff" "EGO",
    EmergencyValue "EmergencyValue" "EGV",
    End "END" "&",
    Error "Error" "ER",
    EventBuffer "EventBuffer" "EB",
    Events "Events" "E",
    External "External" "EX",
    Failover "Failover" "FL",
    Forced "Forced" "FO",
    Graceful "Graceful" "GR",
    H221 "H221" "H221",
    H223 "H223" "H223",
    H226 "H226" "H226",
    HandOff "HandOff" "HO",
    Ieps "IEPSCall" "IEPS",
    ImmAckRequired "ImmAckRequired" "IA",
    ImmediateNotify "ImmediateNotify" "NBIN",
    Inactive "Inactive" "IN",
    InService "InService" "IV",
    IntByEvent "IntByEvent" "IBE",
    IntBySigDescr "IntBySigDescr" "IBS",
    Internal "Internal" "IT",
    Intersignal "Intersignal" "SPAIS",
    Isolate "Isolate" "IS",
    Iteration "Iteration" "IR",
    KeepActive "KeepActive" "KA",
    Local "Local" "L",
    LocalControl "LocalControl" "O",
    LockStep "LockStep" "SP",
    Loopback "Loopback" "LB",
    Media "Media" "M",
    Megaco "MEGACO" "!",
    Method "Method" "MT",
    MgcIdToTry "MgcIdToTry" "MG",
    Mode "Mode" "MO",
    Modem "Modem" "MD",
    Modify "Modify" "MF",
    Move "Move" "MV",
    Mtp "MTP" "MTP",
    Mux "Mux" "MX",
    NeverNotify "NeverNotify" "NBNN",
    Notify "Notify" "N",
    NotifyCompletion "NotifyCompletion" "NC",
    Nx64Kservice "Nx64Kservice" "N64",
    ObservedEvents "ObservedEvents" "OE",
    Off "OFF" "OFF",
    On "ON" "ON",
    Oneway "Oneway" "OW",
    OnewayBoth "OnewayBoth" "OWB",
    OnewayExternal "OnewayExternal" "OWE",
    OnOff "OnOff" "OO",
    OrLogic "ORLgc" "ORLgc",
    OtherReason "OtherReason" "OR",
    OutOfService "OutOfService" "OS",
    Packages "Packages" "PG",
    Pending "Pending" "PN",
    Priority "Priority" "PR",
    Profile "Profile" "PF",
    Reason "Reason" "RE",
    ReceiveOnly "ReceiveOnly" "RC",
    RegulatedNotify "RegulatedNotify" "NBRN",
    Remote "Remote" "R",
    Reply "Reply" "P",
    RequestId "SPARequestID" "SPARQ",
    ReservedGroup "ReservedGroup" "RG",
    ReservedValue "ReservedValue" "RV",
    ResetEventsDescriptor "ResetEventsDescriptor" "RSE",
    Restart "Restart" "RS",
    Segment "Segment" "SM",
    SendOnly "SendOnly" "SO",
    SendReceive "SendReceive" "SR",
    ServiceChange "ServiceChange" "SC",
    ServiceChangeAddress "ServiceChangeAddress" "AD",
    ServiceChangeInc "ServiceChangeInc" "SIC",
    Services "Services" "SV",
    ServiceStates "ServiceStates" "SI",
    SignalList "SignalList" "SL",
    Signals "Signals" "SG",
    SignalType "SignalType" "SY",
    Statistics "Statistics" "SA",
    Stream "Stream" "ST",
    Subtract "Subtract" "S",
    SynchIsdn "SynchISDN" "SN",
    TerminationState "TerminationState" "TS",
    Test "Test" "TE",
    TimeOut "TimeOut" "TO",
    Topology "Topology" "TP",
    Transaction "Transaction" "T",
    TransactionResponseAck "TransactionResponseAck" "K",
    V18 "V18" "V18",
    V22 "V22" "V22",
    V22b "V22b" "V22b",
    V32 "V32" "V32",
    V32b "V32b" "V32b",
    V34 "V34" "V34",
    V76 "V76" "V76",
    V90 "V90" "V90",
    V91 "V91" "V91",
    Version "Version" "V",
}

/// Spellings that Erlang/OTP's megaco sends. Read, never written.
const ALIASES: &[(Token, &str)] =
    &[(Token::AndLogic, "ANSLgc"), (Token::EmergencyOff, "EmergencyOffToken")];

const SLOTS: usize = 1024;
type Table = [Option<(Token, &'static str)>; SLOTS];

/// Open addressing, a quarter full, so that a probe always ends at an empty slot.
static TABLE: Table = {
    let mut table = [None; SLOTS];
    let mut index = 0;
    while index < SPELLINGS.len() {
        let (token, long, compact) = SPELLINGS[index];
        insert(&mut table, token, long);
        insert(&mut table, token, compact);
        index += 1;
    }
    index = 0;
    while index < ALIASES.len() {
        insert(&mut table, ALIASES[index].0, ALIASES[index].1);
        index += 1;
    }
    table
};

const fn insert(table: &mut Table, token: Token, spelling: &'static str) {
    let mut slot = home(spelling.as_bytes());
    while table[slot].is_some() {
        slot = (slot + 1) % SLOTS;
    }
    table[slot] = Some((token, spelling));
}

/// Length, first, middle and last letter tell nearly all keywords apart. `word` is not empty.
const fn home(word: &[u8]) -> usize {
    let length = word.len();
    let key = u32::from_le_bytes([word[0], word[length / 2], word[length - 1], length as u8]);
    ((key | 0x0020_2020).wrapping_mul(0x9e37_79b1) >> 22) as usize
}

/// Ignores case. No two of the bytes that words are made of differ in bit 5 alone, but for letters.
#[inline]
fn is_spelt(word: &[u8], spelling: &[u8]) -> bool {
    let same = |a: &[u8; 4], b: &[u8; 4]| {
        (u32::from_ne_bytes(*a) ^ u32::from_ne_bytes(*b)) & !0x2020_2020 == 0
    };
    word.len() == spelling.len()
        && match word.last_chunk().zip(spelling.last_chunk()) {
            Some((a, b)) => {
                same(a, b)
                    && word
                        .as_chunks()
                        .0
                        .iter()
                        .zip(spelling.as_chunks().0)
                        .all(|(a, b)| same(a, b))
            }
            None => word.iter().zip(spelling).all(|(a, b)| (a ^ b) & !0x20 == 0),
        }
}

impl Token {
    pub(crate) fn long(self) -> &'static str {
        SPELLINGS[self as usize].1
    }

    pub(crate) fn compact(self) -> &'static str {
        SPELLINGS[self as usize].2
    }

    pub(crate) fn lookup(word: &[u8]) -> Option<Token> {
        if word.is_empty() {
            return None;
        }
        let mut slot = home(word);
        while let Some((token, spelling)) = TABLE[slot] {
            if is_spelt(word, spelling.as_bytes()) {
                return Some(token);
            }
            slot = (slot + 1) % SLOTS;
        }
        None
    }
}

/// An enumeration whose every variant is written as one keyword.
pub(crate) trait Keyword: Copy {
    const TOKENS: &'static [Token];
    fn token(self) -> Token;
    fn from_token(token: Token) -> Option<Self>;
}

/// Declares a [`Keyword`] enumeration. Each variant has the name of its [`Token`].
macro_rules! keywords {
    ($(#[$doc:meta])* $name:ident { $($variant:ident),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        pub enum $name { $($variant),* }

        impl $name {
            pub const ALL: &'static [Self] = &[$(Self::$variant),*];
        }

        impl $crate::token::Keyword for $name {
            const TOKENS: &'static [$crate::token::Token] = &[$($crate::token::Token::$variant),*];

            fn token(self) -> $crate::token::Token {
                match self { $(Self::$variant => $crate::token::Token::$variant),* }
            }

            fn from_token(token: $crate::token::Token) -> Option<Self> {
                match token {
                    $($crate::token::Token::$variant => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str($crate::token::Keyword::token(*self).long())
            }
        }
    };
}
pub(crate) use keywords;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_found_in_any_case() {
        for &(token, long, compact) in SPELLINGS {
            for word in [long.to_uppercase(), long.to_lowercase(), compact.to_lowercase()] {
                assert_eq!(Token::lookup(word.as_bytes()), Some(token), "{word}");
            }
        }
        assert_eq!(Token::lookup(b"Addition"), None);
    }
}
