use super::*;

const PLAN: &str = r#"currency = "EUR"
[charges.traffic]
meter = "relay_bytes"
measure = "sum"
unit = "GB"
tiers = [{ up_to = 100, price = "0.10" }, { above = 100, price = "0.05" }]
"#;

fn load(text: &str) -> Result<Arc<Plan>, String> {
    let catalog = Catalog::with([("mine".to_owned(), text.to_owned())]).map_err(|error| error.to_string())?;
    Ok(catalog.get("mine").unwrap().clone())
}

#[test]
fn eight_plans_ship() {
    assert_eq!(Catalog::shipped().plans().count(), 8);
}

#[test]
fn a_mistake_is_refused_with_its_place_and_its_mend() {
    for (old, new, expected) in [
        ("above = 100", "above = 150", "charges.traffic.tiers[1].above: leaves a gap from 100 to 150; set it to 100"),
        ("above = 100", "above = 50", "charges.traffic.tiers[1].above: overlaps the tier before; set it to 100"),
        ("above = 100", "up_to = 200", "charges.traffic.tiers[1].up_to: leaves a gap above 200"),
        ("\"0.10\"", "0.10", "line 6: must be in quotes"),
        ("unit =", "units =", "line 5: unknown field `units`, expected one of"),
        ("relay_bytes", "relay_bits", "line 3: unknown variant `relay_bits`, expected one of `task_time`"),
        ("\"sum\"", "\"duration\"", "charges.traffic.measure: does not suit relay_bytes; use one of sum, peak"),
        ("\"GB\"", "\"gig\"", "charges.traffic.unit: use one of item"),
        ("unit = \"GB\"", "", "charges.traffic.unit: is required"),
        (
            "unit =",
            "where = { part = \"third\" }\nunit =",
            "where.part: is not a dimension of relay_bytes, which has region",
        ),
        (
            "unit =",
            "prices = [{ where = { region = \"a\" }, price = 1 }]\nunit =",
            "add \"region\" to the charge's group_by",
        ),
        ("currency", "extends = \"mine\"\ncurrency", "extends: plans extend each other in a circle"),
        ("\"EUR\"", "\"euro\"", "currency: must be a three-letter code"),
    ] {
        let error = load(&PLAN.replace(old, new)).unwrap_err();
        assert!(error.starts_with("plan mine: ") && error.contains(expected), "{error}");
    }
}

#[test]
fn a_version_changes_only_what_it_names_from_its_day() {
    let plan = load(
        r#"extends = "standard"
        effective_from = 2027-01-01
        remove = ["mixing"]
        [[versions]]
        effective_from = "2027-03-01"
        charges.task_duration.price = "0.0002""#,
    )
    .unwrap();
    let price_on = |day: &str| {
        let tariff = plan.tariff_on(day.parse().unwrap());
        assert!(!tariff.charges.contains_key("mixing"));
        tariff.charges.get("task_duration").map(|charge| charge.price.unwrap().0.to_string())
    };
    assert_eq!(price_on("2026-12-31"), None);
    assert_eq!(price_on("2027-02-28").unwrap(), "0.0003");
    assert_eq!(price_on("2027-03-01").unwrap(), "0.0002");
}

#[test]
fn a_tariff_survives_being_stored() {
    for (_, tariff) in Catalog::shipped().plans().flat_map(|plan| &plan.versions) {
        assert_eq!(serde_json::from_str::<Tariff>(&serde_json::to_string(tariff).unwrap()).unwrap(), **tariff);
    }
}

#[test]
fn a_plan_that_multiplies_out_too_far_is_refused() {
    let borrowing = |name: &str, lender: &str| {
        let charges: String = (0..200).map(|number| format!("charges.c{number}.like = \"{lender}\"\n")).collect();
        (name.to_owned(), format!("currency = \"USD\"\n{charges}"))
    };
    let plans = [borrowing("first", "standard.recording"), borrowing("second", "first.c0")];
    let refusal = Catalog::with(plans).unwrap_err().to_string();
    assert!(refusal.starts_with("plan second: written out for every version, the plan is too large"), "{refusal}");
}
