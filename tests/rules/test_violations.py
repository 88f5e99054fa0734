from ocppj import rules, v201


def tx_profile(**more):
    schedule = {"id": 1, "chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 16}]}
    profile = {"id": 1, "stackLevel": 0, "chargingProfilePurpose": "TxProfile", "chargingProfileKind": "Relative"}
    return {"evseId": 1, "chargingProfile": profile | {"chargingSchedule": [schedule]} | more}


def test_a_violation_has_its_path_its_cause_and_its_source():
    assert rules.violations(v201.SetChargingProfileRequest.from_dict(tx_profile())) == [
        rules.Violation("chargingProfile.transactionId", "a TxProfile needs the id of its transaction", "K01.FR.03")
    ]
    assert rules.violations(v201.SetChargingProfileRequest.from_dict(tx_profile(transactionId="7"))) == []
