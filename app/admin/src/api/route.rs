//! The table of the admin API's routes: each one's method, path and parameters, and which part of a
//! process answers it.
//!
//! No other module spells a path. This one matches and writes paths, and leaves the values of the
//! parameters to `request`.

use std::fmt;

use super::parameters::{decode, encode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Get,
    Post,
    Put,
    Delete,
}

impl Method {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Post => "POST",
            Self::Put => "PUT",
            Self::Delete => "DELETE",
        }
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let all = [Self::Get, Self::Post, Self::Put, Self::Delete];
        all.into_iter().find(|method| method.as_str() == text)
    }

    /// Whether a client of the admin port must show `admin.token`. Anyone may read.
    pub fn needs_token(self) -> bool {
        self != Self::Get
    }
}

/// The part of a process that a route needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Component {
    /// Every kind of process answers.
    Any,
    Gateway,
    Controller,
}

/// The kind of process that serves the API.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProcessKind {
    Gateway,
    Controller,
    /// A gateway and its controller in one.
    Relay,
}

impl ProcessKind {
    pub fn has(self, component: Component) -> bool {
        match component {
            Component::Any => true,
            Component::Gateway => self != Self::Controller,
            Component::Controller => self != Self::Gateway,
        }
    }
}

impl fmt::Display for ProcessKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gateway => "gateway",
            Self::Controller => "controller",
            Self::Relay => "relay",
        })
    }
}

/// The segment of a path that stands for a name, such as a call's.
const NAME: &str = "{name}";

struct Row {
    method: Method,
    /// It has at most one [`NAME`].
    path: &'static str,
    component: Component,
    /// A route with parameters refuses any other. One without ignores the query string.
    parameters: &'static [&'static str],
}

macro_rules! routes {
    ($($route:ident: $method:ident $path:literal, $component:ident, $parameters:expr;)*) => {
        /// A method and a path that the API has.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Route {
            $(#[doc = concat!("`", $path, "`")] $route,)*
        }

        impl Route {
            pub const ALL: &[Self] = &[$(Self::$route),*];

            fn row(self) -> Row {
                match self {
                    $(Self::$route => Row {
                        method: Method::$method,
                        path: $path,
                        component: Component::$component,
                        parameters: &$parameters,
                    },)*
                }
            }
        }
    };
}

routes! {
    Health:           Get    "/healthz",            Any,        [];
    Status:           Get    "/status",             Any,        [];
    Metrics:          Get    "/metrics",            Any,        [];
    Log:              Get    "/log",                Any,        [];
    SetLog:           Post   "/log",                Any,        ["level", "h248"];
    Reload:           Post   "/reload",             Any,        [];
    Drain:            Post   "/drain",              Any,        [];
    Calls:            Get    "/calls",              Any,        ["after", "limit", "address"];
    Call:             Get    "/calls/{name}",       Any,        [];
    Groups:           Get    "/groups",             Gateway,    ["after", "limit"];
    Filters:          Get    "/groups/{name}",      Gateway,    ["after", "limit"];
    Reservations:     Get    "/reservations",       Gateway,    ["after", "limit", "address"];
    Explain:          Get    "/explain",            Gateway,    ["from", "to", "protocol", "vlan", "interface", "size", "payload"];
    Capture:          Post   "/capture",            Gateway,    ["call", "reason", "packets", "seconds", "snap"];
    Gateways:         Get    "/gateways",           Controller, [];
    Links:            Get    "/links",              Controller, [];
    LinkUp:           Post   "/links/{name}/up",    Controller, [];
    LinkDown:         Post   "/links/{name}/down",  Controller, [];
    Subscriber:       Get    "/subscribers/{name}", Controller, [];
    PutSubscriber:    Put    "/subscribers/{name}", Controller, [];
    DeleteSubscriber: Delete "/subscribers/{name}", Controller, [];
}

impl Route {
    pub fn method(self) -> Method {
        self.row().method
    }

    pub fn component(self) -> Component {
        self.row().component
    }

    pub(super) fn parameters(self) -> &'static [&'static str] {
        self.row().parameters
    }

    /// The route of a request, with the name in its path. That is empty if the route has none.
    pub(super) fn find(method: Method, path: &str) -> Option<(Self, String)> {
        // A name may hold an encoded slash, so the path is split before it is decoded.
        let segments = Vec::from_iter(path.split('/').skip(1).map(decode));
        let mut routes = Self::ALL.iter().filter(|route| route.method() == method);
        routes.find_map(|&route| Some((route, route.match_path(&segments)?)))
    }

    fn match_path(self, segments: &[String]) -> Option<String> {
        let pattern = self.row().path.split('/').skip(1);
        if pattern.clone().count() != segments.len() {
            return None;
        }
        let mut name = String::new();
        for (expected, segment) in pattern.zip(segments) {
            if expected == NAME {
                name.clone_from(segment);
            } else if expected != segment {
                return None;
            }
        }
        Some(name)
    }

    /// The route's path, with `name` in its place.
    pub(super) fn path(self, name: &str) -> String {
        self.row().path.replace(NAME, &encode(name))
    }
}
