//! The ContextAttribute properties that make, rename and find a filter group (H.248.76 clauses
//! 6.6.2.2 and 6.6.2.6).
//!
//! Of the model, this changes only a group's identifier.

use tidegate_h248::ast::{
    Action, ContextAudit, ContextId, ContextProperty, Name, Parameter, Value,
};

use super::Execution;
use crate::fault::{Fault, fault, refuse};
use crate::package::filtgrp::{FILTERING_CONTEXT, GROUP_ID};
use crate::package::{Property, decode, expand, find};

/// The identifier that these attributes give, and whether they mention filtering at all.
fn identifier<'a>(
    attributes: impl Iterator<Item = &'a Parameter>,
) -> Result<(Option<Name>, bool), Fault> {
    let (mut id, mut any) = (None, false);
    for parameter in attributes {
        let property: &Property = find(&parameter.name)?;
        decode(property, &parameter.value)?;
        match parameter.value.values() {
            _ if property.name == FILTERING_CONTEXT.name => {}
            _ if property.name != GROUP_ID.name => {
                return refuse!(
                    PROPERTY_ILLEGAL_IN_DESCRIPTOR,
                    "{} is not a context property",
                    property.name
                );
            }
            [one] if (1..=255).contains(&one.as_str().len()) => id = Some(Name::new(one.as_str())),
            _ => {
                return refuse!(
                    UNSUPPORTED_VALUE,
                    "a filter group has one identifier, of 1 to 255 characters"
                );
            }
        }
        any = true;
    }
    Ok((id, any))
}

fn attributes<'a>(
    properties: impl Iterator<Item = &'a ContextProperty>,
) -> impl Iterator<Item = &'a Parameter> {
    properties.flat_map(|one| {
        if let ContextProperty::Attributes(attributes) = one { &attributes[..] } else { &[] }
    })
}

impl Execution<'_> {
    /// Under ALL, the group that the action selects by its identifier.
    pub(super) fn selected_group(&self, action: &Action) -> Result<Option<ContextId>, Fault> {
        let selectors = action
            .audit
            .iter()
            .filter_map(|item| if let ContextAudit::Select(one) = item { Some(one) } else { None });
        let (id, _) = identifier(attributes(selectors.chain(&action.properties)))?;
        let context = id.map(|id| {
            self.model
                .groups
                .names
                .context_of(&id)
                .ok_or_else(|| fault!(UNKNOWN_FILTER_GROUP, "there is no filter group '{id}'"))
        });
        context.transpose().map(|context| context.map(ContextId::Id))
    }

    pub(super) fn set_attributes(&mut self, context: u32, action: &Action) -> Result<(), Fault> {
        attributes(action.properties.iter())
            .try_for_each(|one| super::offer::check_name(&one.name, &self.model.config))?;
        let current = self.model.groups.get(context).map(|group| &group.id);
        let id = match identifier(attributes(action.properties.iter()))? {
            (_, false) => return Ok(()),
            (id, _) if current.is_some() && (id.is_none() || id.as_ref() == current) => {
                return Ok(());
            }
            (None, _) => return refuse!(INFORMATION_MISSING, "a filter group needs filtgrp/fgid"),
            _ if current.is_none() && !self.model.is_empty(context) => {
                return refuse!(
                    CONFLICTING_VALUES,
                    "context {context} was not made as a filter group, and cannot become one"
                );
            }
            (Some(id), _) => id,
        };
        self.check_editable(context)?;
        self.model.groups.name(context, &id, self.plane)?;
        self.edited_groups.insert(context);
        Ok(())
    }

    pub(super) fn check_attribute_audit(&self, context: u32, action: &Action) -> Result<(), Fault> {
        let is_group = self.model.groups.get(context).is_some()
            || identifier(attributes(action.properties.iter()))?.1;
        for name in action.audit.iter().filter_map(audited) {
            let has_it = expand::<Property>(name)?
                .iter()
                .any(|one| [FILTERING_CONTEXT.name, GROUP_ID.name].contains(&one.name));
            if !(name.ends_with('*') || (is_group && has_it)) {
                return refuse!(AUDITED_ITEM_ABSENT, "context {context} has no {name}");
            }
        }
        Ok(())
    }

    pub(super) fn audit_attributes(
        &self,
        context: u32,
        action: &Action,
    ) -> Option<ContextProperty> {
        let values = [
            (&FILTERING_CONTEXT, Value::bare("FILT")),
            (&GROUP_ID, Value::quoted(&self.model.groups.get(context)?.id)),
        ];
        let asked: Vec<&Property> = action
            .audit
            .iter()
            .filter_map(audited)
            .flat_map(|name| expand(name).unwrap_or_default())
            .collect();
        let values =
            values.into_iter().filter(|(own, _)| asked.iter().any(|one| one.name == own.name));
        let found: Vec<_> = values.map(|(own, value)| Parameter::new(own.name, value)).collect();
        (!found.is_empty()).then_some(ContextProperty::Attributes(found))
    }
}

/// The property that an item asks for. A selector is answered with what it selected.
fn audited(item: &ContextAudit) -> Option<&str> {
    match item {
        ContextAudit::Property(name) => Some(name),
        ContextAudit::Select(ContextProperty::Attributes(_)) => Some(GROUP_ID.name),
        _ => None,
    }
}
