//! The FinOps Open Cost and Usage Specification, version 1.2.

use chrono::SecondsFormat;
use rust_decimal::Decimal;

use super::{inert, or_blank};
use crate::billing::{Bill, Line, LineKind};
use crate::time::Timestamp;

pub const COLUMNS: [&str; 40] = [
    "BilledCost",
    "BillingAccountId",
    "BillingAccountName",
    "BillingCurrency",
    "BillingPeriodStart",
    "BillingPeriodEnd",
    "ChargeCategory",
    "ChargeClass",
    "ChargeDescription",
    "ChargeFrequency",
    "ChargePeriodStart",
    "ChargePeriodEnd",
    "ConsumedQuantity",
    "ConsumedUnit",
    "ContractedCost",
    "ContractedUnitPrice",
    "EffectiveCost",
    "InvoiceId",
    "InvoiceIssuerName",
    "ListCost",
    "ListUnitPrice",
    "PricingCategory",
    "PricingQuantity",
    "PricingUnit",
    "ProviderName",
    "PublisherName",
    "RegionId",
    "RegionName",
    "ResourceId",
    "ResourceName",
    "ServiceCategory",
    "ServiceName",
    "ServiceSubcategory",
    "SkuId",
    "SkuPriceId",
    "x_LineId",
    "x_CorrectsDay",
    "SkuMeter",
    "SkuPriceDetails",
    "Tags",
];

/// `None` for a line with no price, since FOCUS has no way to say that a cost is unknown.
pub fn row(bill: &Bill, line: &Line, provider: &str) -> Option<[String; 40]> {
    let (amount, price) = (line.amount?, line.unit_price?);
    let (category, frequency) = match line.basis {
        Some(_) => ("Usage", "Usage-Based"),
        None if line.kind == LineKind::Credit => ("Credit", "One-Time"),
        None if line.is_discount() => ("Credit", "Recurring"),
        None => ("Purchase", "Recurring"),
    };
    let is_priced = category != "Credit";
    let if_consumed = |text: String| if line.basis.is_some() { text } else { String::new() };
    let if_priced = |text: String| if is_priced { text } else { String::new() };
    // Not rounded, unlike the billed cost: FOCUS requires this product exactly.
    let list_cost = number(price.saturating_mul(line.quantity));
    let unit = if_priced(inert(unit(&line.unit)));
    let region = inert(line.dimensions.get("region").map_or("", String::as_str));
    let task = inert(line.task.as_deref().unwrap_or_default());
    Some([
        number(amount),
        inert(&bill.account),
        inert(&bill.account),
        bill.currency.clone(),
        instant(bill.start),
        instant(bill.end),
        category.to_owned(),
        or_blank(line.corrects_day.map(|_| "Correction")),
        inert(&line.reason.clone().unwrap_or_else(|| line.title())),
        frequency.to_owned(),
        instant(line.start),
        instant(line.end),
        if_consumed(number(line.quantity)),
        if_consumed(unit.clone()),
        list_cost.clone(),
        if_priced(number(price)),
        number(amount),
        format!("{}-{}", inert(&bill.account), bill.day),
        inert(provider),
        list_cost,
        if_priced(number(price)),
        if_priced("Standard".to_owned()),
        if_priced(number(line.quantity)),
        unit,
        inert(provider),
        inert(provider),
        region.clone(),
        region,
        task.clone(),
        task,
        "Media".to_owned(),
        "Live relay".to_owned(),
        "Media Streaming".to_owned(),
        if_priced(inert(&line.charge)),
        if_priced(inert(&format!("{} {}", line.plan_version, line.title()))),
        line.line_id.clone(),
        or_blank(line.corrects_day),
        if_priced(line.basis.as_ref().map_or_else(|| inert(&line.charge), |basis| basis.meter.to_string())),
        if_priced(key_values(line.dimensions.iter().map(|(name, value)| (custom_name(name), value.as_str())))),
        key_values(tags(line)),
    ])
}

/// A line may sum usage with different labels, so its tags are the service's own.
fn tags(line: &Line) -> impl Iterator<Item = (String, &str)> {
    let tags = [("plan", line.plan_version.as_str()), ("task", line.task.as_deref().unwrap_or_default())];
    tags.into_iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| (format!("relaymeter/{name}"), value))
}

/// A JSON object, or blank for an empty one. A semicolon is escaped, as some spreadsheets start a new cell there.
fn key_values<'a>(pairs: impl Iterator<Item = (String, &'a str)>) -> String {
    let object: serde_json::Value = pairs.collect();
    if object == serde_json::json!({}) { String::new() } else { object.to_string().replace(';', "\\u003b") }
}

/// A property that FOCUS does not define is named in PascalCase, after `x_`.
fn custom_name(name: &str) -> String {
    let words = name.split('_').map(str::chars);
    let letters =
        words.flat_map(|mut word| word.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(word));
    "x_".chars().chain(letters).collect()
}

/// Always with a decimal point, so that readers infer one type for the column.
fn number(value: Decimal) -> String {
    let value = value.normalize();
    if value.scale() == 0 { format!("{value}.0") } else { value.to_string() }
}

fn instant(time: Timestamp) -> String {
    time.utc().to_rfc3339_opts(SecondsFormat::Secs, true)
}

fn unit(ours: &str) -> &str {
    match ours {
        "second" => "Seconds",
        "minute" => "Minutes",
        "hour" => "Hours",
        "day" => "Days",
        "month" => "Months",
        "GB-day" => "GB-Days",
        "GB-month" => "GB-Months",
        "stream" => "Streams",
        "item" => "Units",
        "thousand" => "1000 Units",
        "byte" => "B",
        "Mbit/s" => "Mb/Second",
        "Gbit/s" => "Gb/Second",
        other => other,
    }
}
