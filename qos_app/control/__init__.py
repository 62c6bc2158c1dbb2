"""The controller's decisions, with no socket, clock or framework.

Events come in through `controller.Controller`, and time through `common.schedule.Schedule`. All
that goes out passes `network.dataplane.Dataplane` or `requests.records.Store`.
"""
