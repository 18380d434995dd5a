import eprflow

trajectory = eprflow.read_trajectory("abp.lammpstrj", dt=1e-4, force_columns="auto")
model = eprflow.fit(trajectory)
model.save("abp_model")
summary, verdicts = eprflow.summarise(model, trajectory)
print(verdicts[["verdict", "statement", "reasons"]].to_string())
fields = eprflow.evaluate(model, trajectory.isel(frame=[-1]))
eprflow.plot(fields, "epr_total").figure.savefig("abp.png")
