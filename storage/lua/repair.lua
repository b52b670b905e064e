-- Gives each of these accounts its recounted balance, if it is still negative or is a family's total.

look(args.revision)
accounts.expected_uses, accounts.may_be_negative = 0, true
for _, account, units, billionths in charges.each(args.balances) do
  if account.units < 0 or account.stored_members then
    accounts.add(account, carried(units - account.units, billionths - account.billionths))
  end
end
ledger.save()
