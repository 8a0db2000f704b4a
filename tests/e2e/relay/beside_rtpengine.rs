//! The same random dialogues, played to the relay and to rtpengine.
