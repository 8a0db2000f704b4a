//! What the configuration puts in place before any controller speaks: static filter groups, and
//! the interfaces' terminations.

use tidegate_h248::ast::Name;
use tidegate_shared::MediaPlane;

use super::{Context, GroupNames, InterfaceTermination, Model, Post, next_id};
use crate::package::Site;
use crate::{Config, Fault, StaticFilter};

impl StaticFilter {
    /// Gives the reason why a controller would have been refused this filter.
    pub fn check(&self, config: &Config) -> Result<(), String> {
        self.post(config).map(drop).map_err(|fault| fault.text.unwrap_or_default())
    }

    fn post(&self, config: &Config) -> Result<Post, Fault> {
        Post::default().updated(Site::Filter, &[], &self.0, config, &GroupNames::default())
    }
}

impl Model {
    pub(crate) fn provision(&mut self, plane: &mut dyn MediaPlane) -> Result<(), Fault> {
        for (number, group) in std::mem::take(&mut self.config.groups).into_iter().enumerate() {
            let context = next_id(self.last_context, &self.contexts);
            self.last_context = context;
            self.contexts.insert(context, Context::default());
            self.name_group(context, &Name::new(&group.name), plane)?;
            for (filter, order) in group.filters.iter().zip(1..) {
                let post = filter.post(&self.config)?.updated(
                    Site::Filter,
                    &[crate::package::filtgrp::order(order)],
                    &[],
                    &self.config,
                    &self.group_names,
                )?;
                self.insert_filter(
                    context,
                    order,
                    Name::from_display(format_args!("static/{}/{order}", number + 1)),
                    post,
                );
            }
            self.groups.entry(context).and_modify(|group| group.is_static = true);
            self.publish_group(context, plane);
        }
        for link in self.config.links() {
            let declared = self.config.interfaces.iter().find(|interface| interface.name == link);
            let transit = declared.is_some_and(|interface| interface.transit);
            let properties = declared.map_or(&[][..], |interface| &interface.properties);
            let post = Post::default().updated(
                Site::Interface { transit },
                properties,
                &[],
                &self.config,
                &self.group_names,
            )?;
            let name = declared
                .and_then(|interface| interface.termination.clone())
                .unwrap_or_else(|| crate::default_termination_name(&link));
            self.interfaces.push(InterfaceTermination {
                name,
                link,
                transit,
                up: true,
                is_reported_down: false,
                post,
                context: None,
                is_modified: false,
            });
        }
        self.publish_policy(plane);
        Ok(())
    }
}
